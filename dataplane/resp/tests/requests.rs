//! Requests are found wherever the reads happen to cut them, and bad ones get their error.

use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use redshank_resp::{Batch, Limits, Parser, ProtocolError, encode_request, words};

const OPEN: Limits = Limits { max_bulk: 512 << 20, authenticated: true, inline: true };
type Requests = Vec<Vec<Vec<u8>>>;

fn feed(stream: &[u8], read_size: usize, limits: Limits) -> (Requests, Option<ProtocolError>) {
    let (mut parser, mut batch, mut input, mut found) = (Parser::default(), Batch::default(), Vec::new(), Vec::new());
    for read in stream.chunks(read_size) {
        input.extend_from_slice(read);
        loop {
            let outcome = parser.parse(&mut input, limits, 3, &mut batch);
            found.extend((0..batch.len()).map(|index| batch.request(index, &input).map(<[u8]>::to_vec).collect()));
            if let Err(error) = outcome {
                return (found, Some(error));
            }
            input.drain(..batch.consumed());
            if batch.is_empty() {
                break;
            }
        }
    }
    (found, None)
}

#[test]
fn blank_lines_and_empty_arrays_are_skipped() {
    let ping = vec![b"PING".to_vec()];
    let stream = b"\r\n*0\r\n*-1\r\nPING\n\n*1\r\n$4\r\nPING\r\n\r\nPING\r\n";
    assert_eq!(feed(stream, 1000, OPEN), (vec![ping; 3], None));
}

#[test]
fn a_60_kb_inline_request_is_read() {
    let value = vec![b'v'; 60_000];
    let (found, error) = feed(&[b"SET k ", &value[..], b"\r\n"].concat(), 4096, OPEN);
    assert_eq!((&found[0][2], error), (&value, None));
}

#[test]
fn bad_input_gets_its_error_after_the_requests_before_it() {
    let endless = |start: &str| start.to_owned() + &"1".repeat(70_000);
    for (bad, expected) in [
        ("*x\r\n".into(), ProtocolError::InvalidCount),
        ("*2147483648\r\n".into(), ProtocolError::InvalidCount),
        ("*1\r\n+a\r\n".into(), ProtocolError::ExpectedBulk(b'+')),
        ("*1\r\n$-1\r\n".into(), ProtocolError::InvalidLength),
        ("*1\r\n$536870913\r\n".into(), ProtocolError::InvalidLength),
        ("*1\r\n$1\r\nabc".into(), ProtocolError::InvalidCrlf),
        ("GET \"a\r\n".into(), ProtocolError::UnbalancedQuotes),
        (endless("a"), ProtocolError::InlineTooLong),
        (endless("*"), ProtocolError::CountLineTooLong),
        (endless("*1\r\n$"), ProtocolError::LengthLineTooLong),
    ] {
        let (found, error) = feed(format!("*1\r\n$4\r\nPING\r\n{bad}").as_bytes(), 4096, OPEN);
        assert_eq!((found.len(), error), (1, Some(expected)));
    }
}

#[test]
fn large_requests_need_authentication() {
    let closed = Limits { authenticated: false, ..OPEN };
    assert_eq!(feed(b"*11\r\n", 100, closed).1, Some(ProtocolError::CountBeforeAuth));
    assert_eq!(feed(b"*1\r\n$16385\r\n", 100, closed).1, Some(ProtocolError::LengthBeforeAuth));
}

#[test]
fn declared_lengths_reserve_nothing() {
    let mut parser = Parser::default();
    parser.parse(&mut b"*2000000000\r\n$500000000\r\n".to_vec(), OPEN, 1, &mut Batch::default()).unwrap();
    assert_eq!(parser.size(), 0);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn requests_survive_any_cut(
        requests in vec((any::<bool>(), vec(vec(any::<u8>(), 0..120), 1..12)), 0..10),
        read_size in 1..300usize,
    ) {
        let mut stream = Vec::new();
        for (inline, request) in &requests {
            if *inline {
                stream.extend(request.iter().flat_map(|word| (words::quote(word) + " ").into_bytes()).chain(*b"\r\n"));
            } else {
                encode_request(&mut stream, request.iter());
            }
        }
        let expected: Requests = requests.into_iter().map(|(_, request)| request).collect();
        prop_assert_eq!(feed(&stream, read_size, OPEN), (expected, None));
    }

    #[test]
    fn noise_gives_the_same_result_however_it_is_cut(noise in "([*$][-0-3]{1,2}\r\n|[a\"' \r\n]){0,30}") {
        prop_assert_eq!(feed(noise.as_bytes(), 1, OPEN), feed(noise.as_bytes(), 1000, OPEN));
    }
}
