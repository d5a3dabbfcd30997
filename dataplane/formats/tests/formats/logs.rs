//! The append-only file's commands and manifest, cut and mutated.

use fastrand::Rng;
use redshank_formats::aof::{CommandReader, Ending, LogError, Manifest};
use redshank_resp::encode_request;

use crate::damage::{fuzz_rounds, mutate};
use crate::model::{Bytes, random_bytes};

/// A log, and the offsets at which a whole command, transaction or annotation ends.
fn random_log(rng: &mut Rng) -> (Bytes, Vec<usize>) {
    let (mut log, mut ends) = (Vec::new(), vec![0]);
    let set = |log: &mut Bytes, rng: &mut Rng| {
        encode_request(log, [b"SET".into(), random_bytes(rng), random_bytes(rng)].iter());
    };
    for _ in 0..8 {
        match rng.u8(..5) {
            0 => log.extend(b"#TS:1700000000\r\n"),
            1 => {
                encode_request(&mut log, ["MULTI"].iter());
                (0..2).for_each(|_| set(&mut log, rng));
                encode_request(&mut log, ["EXEC"].iter());
            }
            _ => set(&mut log, rng),
        }
        ends.push(log.len());
    }
    (log, ends)
}

fn read(log: &[u8]) -> Result<Ending, LogError> {
    let is_known = |name: &[u8]| matches!(name, b"SET" | b"MULTI" | b"EXEC");
    CommandReader::new(log, 0).read(|request| request.get(0).is_some_and(is_known), |_, _| {})
}

#[test]
fn a_log_cut_anywhere_is_torn_at_its_last_whole_command_or_transaction() {
    let mut rng = Rng::with_seed(10);
    for _ in 0..fuzz_rounds() / 1000 {
        let (log, ends) = random_log(&mut rng);
        for cut in 0..=log.len() {
            let whole = *ends.iter().rfind(|end| **end <= cut).unwrap();
            let wanted = if whole == cut { Ending::Whole } else { Ending::Torn(whole as u64) };
            assert_eq!(read(&log[..cut]).unwrap(), wanted, "{}", log[..cut].escape_ascii());
        }
    }
}

#[test]
fn a_mutated_log_is_whole_up_to_where_its_repair_would_cut_it() {
    let mut rng = Rng::with_seed(11);
    for _ in 0..fuzz_rounds() {
        let (mut log, _) = random_log(&mut rng);
        (0..rng.u8(1..4)).for_each(|_| mutate(&mut log, &mut rng));
        if let Ok(Ending::Torn(end)) | Err(LogError { whole_until: end, .. }) = read(&log) {
            assert_eq!(read(&log[..end as usize]).unwrap(), Ending::Whole, "{}", log.escape_ascii());
        }
    }
}

#[test]
fn a_mutated_manifest_is_refused_or_can_be_written_again() {
    let text = "# list\nfile a.1.base.rdb seq 1 type b\nfile \"a b\\n\" seq 1 type h\nfile a.2.incr.aof seq 2 type i\n";
    let mut rng = Rng::with_seed(12);
    for _ in 0..fuzz_rounds() {
        let mut text = Bytes::from(text);
        (0..rng.u8(1..4)).for_each(|_| mutate(&mut text, &mut rng));
        if let Ok(manifest) = Manifest::parse(&text) {
            assert!(manifest.parts().all(|part| !part.name.contains('/')));
            assert_eq!(Manifest::parse(manifest.to_text().as_bytes()), Ok(manifest));
        }
    }
}
