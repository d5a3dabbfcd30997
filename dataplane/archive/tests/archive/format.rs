//! The files of format 1, to the byte.

use redshank_archive::{Catalog, Damage, Millis, Offset, Segment, Window};

const CATALOG: &str = r#"redshank-archive 1 3d86d2fecc6bef82
{"redshank":"shop/orders","isClustered":false,"spec":null,"writer":900,"lines":[{"shard":"","number":0,"until":2000,"spans":[{"name":"900-0","history":"h","from":10,"to":90,"segments":1,"isTrimmed":false}],"bases":[{"name":"900-1","offset":50,"database":0,"time":1000,"bytes":9,"sha256":"ab"}],"tenures":[{"time":1000,"offset":50,"slots":[[0,16383]],"isOpen":false}],"marks":[{"offset":90,"time":2000}],"replicated":90,"isClosed":false}]}"#;
const SEGMENT: &[u8] = b"RSKLOG1\n\x0a\0\0\0\0\0\0\0\xe2\x26\xd8\x08\x07\xba\xd5\x37*1\r\n$4\r\nPING\r\n";
const FILE: &str = "log/900-0/0000000000";

#[test]
fn the_first_format_opens_and_is_still_written() {
    let catalog = Catalog::decode(CATALOG.as_bytes()).unwrap();
    assert_eq!(catalog.windows(), [Window { from: Millis(1001), until: Millis(2000) }]);
    assert_eq!(catalog.encode(), CATALOG.as_bytes());
    let segment = Segment::decode(catalog.lines[0].spans[0].file(0), SEGMENT.into()).unwrap();
    assert_eq!((segment.offset, segment.data()), (Offset(10), &b"*1\r\n$4\r\nPING\r\n"[..]));
    assert_eq!(segment.encode(), SEGMENT);
}

#[test]
fn any_changed_or_missing_byte_is_noticed() {
    let damaged = |whole: &'static [u8]| {
        (0..whole.len())
            .flat_map(|at| [whole[..at].to_vec(), [&whole[..at], &[whole[at] ^ 4], &whole[at + 1..]].concat()])
    };
    assert!(damaged(CATALOG.as_bytes()).all(|bytes| Catalog::decode(&bytes).is_err()));
    assert!(damaged(SEGMENT).all(|bytes| Segment::decode(FILE.into(), bytes).is_err()));
    assert_eq!(Segment::decode(FILE.replace("900", "901"), SEGMENT.into()), Err(Damage::Checksum));
}

#[test]
fn a_catalog_cannot_name_a_file_outside_its_folder() {
    let mut catalog = Catalog::decode(CATALOG.as_bytes()).unwrap();
    catalog.lines[0].bases[0].name = "../other".into();
    assert!(matches!(Catalog::decode(&catalog.encode()), Err(Damage::Malformed(_))));
}
