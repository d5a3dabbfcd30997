//! The resident bytes of JSON documents of about 1 KB, against their text.

use anyhow::Result;
use fastrand::Rng;
use serde_json::{Value, json};

use crate::{Bench, verdict};

const SIZE: usize = 1000;
/// There are this many times fewer documents than keys.
const WEIGHT: usize = 20;
const MOST: f64 = 2.0;

/// A document has a list, which grows by such items until its text has the size.
type Shape = (&'static str, fn(&mut Rng) -> Value);

const SHAPES: &[Shape] = &[
    ("Small objects", |rng| {
        let options = json!({"gift": rng.bool(), "note": null});
        json!({"sku": text(rng, 8), "count": rng.u8(1..10), "price": f64::from(rng.u16(..)) / 100.0, "options": options})
    }),
    ("Sentences", |rng| text(rng, 90).into()),
    ("Short words", |rng| text(rng, 5).into()),
    ("Small integers", |rng| rng.u16(..1000).into()),
    ("Floats", |rng| (rng.f64() - 0.5).into()),
];

fn text(rng: &mut Rng, len: usize) -> String {
    (0..len).map(|_| rng.lowercase()).collect()
}

fn document(rng: &mut Rng, item: fn(&mut Rng) -> Value) -> String {
    let mut document = format!(r#"{{"id":{},"owner":"{}","items":[{}"#, rng.u32(..), text(rng, 12), item(rng));
    while document.len() < SIZE {
        document += &format!(",{}", item(rng));
    }
    document + "]}"
}

pub fn table(bench: &Bench) -> Result<usize> {
    let title = "Bytes of a 1 KB JSON document";
    Ok(bench.table(title, "Resident | Text | Ratio", SHAPES, |shape| shape.0, |shape| bench.documents(shape))?.len())
}

impl Bench {
    fn documents(&self, &(name, item): &Shape) -> Result<()> {
        let (server, mut rng) = (self.redshank(&self.server_cpu)?, Rng::with_seed(1));
        let documents: Vec<_> =
            (0..self.options.keys.get().div_ceil(WEIGHT)).map(|_| document(&mut rng, item)).collect();
        let (count, text) = (documents.len() as f64, documents.iter().map(String::len).sum::<usize>() as f64);
        let before = server.resident_bytes()?;
        let set = |(number, document)| vec!["JSON.SET".into(), format!("{number:012}"), "$".into(), document];
        server.run_all(documents.into_iter().enumerate().map(set))?;
        let resident = server.settled_bytes()? - before;
        let (ratio, target) = (resident / text, verdict(resident <= MOST * text));
        println!("| {name} | {:.0} | {:.0} | {ratio:.2} | {MOST} or less: {target} |", resident / count, text / count);
        Ok(())
    }
}
