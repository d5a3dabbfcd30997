//! HyperLogLog against the true count, and geo searches against the distance of every place.

use std::collections::BTreeSet;

use crate::harness::{Value, redshank};

#[test]
fn counts_stay_close_to_the_truth_in_both_encodings() {
    let server = redshank(&[]);
    let mut client = server.client();
    for thousands in 1..=30 {
        let elements: Vec<String> = (0..1000).map(|index| format!("{thousands}:{index}")).collect();
        client.run(&format!("PFADD visitors {}", elements.join(" ")));
        assert!((client.run("PFCOUNT visitors").int() - thousands * 1000).abs() < thousands * 30);
        assert_eq!(client.run("PFDEBUG ENCODING visitors"), if thousands == 1 { "sparse" } else { "dense" });
    }
    assert_eq!(client.run("PFSELFTEST"), "OK");
}

#[test]
fn damaged_sparse_registers_are_reported() {
    let server = redshank(&[]);
    let mut client = server.client();
    client.pipeline(["PFADD long a b c", "APPEND long hello", "PFADD short", r"SETRANGE short 16 '@'"]);
    for command in ["PFCOUNT long", "PFMERGE other long", "PFCOUNT short", "PFADD short a"] {
        assert_eq!(client.run(command), "-INVALIDOBJ Corrupted HLL object detected", "{command}");
    }
}

#[test]
fn a_search_misses_no_place_even_near_a_pole_or_the_date_line() {
    let (server, mut rng) = (redshank(&[]), fastrand::Rng::with_seed(1));
    let mut client = server.client();
    for (longitude, latitude, spread) in
        [(0.0, 0.0, 170.0), (180.0, 20.0, 2.0), (30.0, 80.0, 10.0), (-70.0, -65.0, 0.01)]
    {
        let mut near = |middle: f64| middle + spread * (rng.f64() - 0.5);
        let mut point = || format!("{} {}", (near(longitude) + 180.0) % 360.0 - 180.0, near(latitude));
        client.pipeline((0..100).map(|place| format!("GEOADD map {} {place}", point())));
        for centre in 0..40 {
            let distances = client.pipeline((0..100).map(|place| format!("GEODIST map {centre} {place}")));
            let distances: Vec<f64> = distances.iter().map(|distance| distance.to_string().parse().unwrap()).collect();
            let radius = distances[centre + 1] + 0.001;
            let found = client.run(&format!("GEOSEARCH map FROMMEMBER {centre} BYRADIUS {radius} m"));
            let expected: BTreeSet<i64> = (0..100).filter(|place| distances[*place as usize] <= radius).collect();
            assert_eq!(found.items().iter().map(Value::int).collect::<BTreeSet<_>>(), expected);
        }
    }
}
