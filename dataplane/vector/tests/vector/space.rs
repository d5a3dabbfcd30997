use fastrand::Rng;
use redshank_vector::{Element, Metric, Space};

fn one(element: Element) -> Space {
    Space { dimensions: 1, element, metric: Metric::L2 }
}

#[test]
fn every_float_of_16_bits_comes_back_from_its_number() {
    for space in [one(Element::Float16), one(Element::BFloat16)] {
        for blob in (0..=u16::MAX).map(u16::to_le_bytes) {
            let number = space.decode(&blob);
            let again = space.encode(&number).unwrap();
            assert!(again == blob || number[0].is_nan() && space.decode(&again)[0].is_nan(), "{blob:?}");
        }
    }
}

#[test]
fn numbers_round_to_the_nearest_element_or_do_not_fit() {
    let rounded = |element, number| one(element).encode(&[number]).map(|blob| one(element).decode(&blob)[0]);
    assert_eq!(one(Element::Float16).encode(&[1.0]), Some(vec![0, 0x3c]));
    assert_eq!(one(Element::BFloat16).encode(&[1.0]), Some(vec![0x80, 0x3f]));
    assert_eq!(rounded(Element::Float16, 2049.0), Some(2048.0));
    assert_eq!(rounded(Element::Float16, 2051.0), Some(2052.0));
    assert_eq!(rounded(Element::Float16, 65519.0), Some(65504.0));
    assert_eq!(rounded(Element::Int8, -128.0), Some(-128.0));
    let misfits = [
        (Element::Float16, 65520.0),
        (Element::BFloat16, 1e300),
        (Element::Float32, 1e39),
        (Element::Int8, 128.0),
        (Element::Int8, 0.5),
        (Element::Uint8, -1.0),
    ];
    for (element, number) in misfits {
        assert_eq!(rounded(element, number), None, "{number} as {element:?}");
    }
    assert_eq!(one(Element::Float32).encode(&[1.0, 2.0]), None);
}

#[test]
fn distances_follow_their_formulas() {
    use Element::*;
    let mut rng = Rng::with_seed(1);
    for element in [Float16, BFloat16, Float32, Float64, Int8, Uint8] {
        for dimensions in [1, 15, 16, 17, 100, 40_000] {
            let least = if element == Uint8 { 1 } else { -120 };
            let [a, b] = [(); 2].map(|()| Vec::from_iter((0..dimensions).map(|_| f64::from(rng.i32(least..120) | 1))));
            let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
            let formulas = [
                (Metric::L2, dot(&a, &a) + dot(&b, &b) - 2.0 * dot(&a, &b)),
                (Metric::InnerProduct, 1.0 - dot(&a, &b)),
                (Metric::Cosine, 1.0 - dot(&a, &b) / (dot(&a, &a) * dot(&b, &b)).sqrt()),
            ];
            for (metric, expected) in formulas {
                let space = Space { dimensions, element, metric };
                assert_eq!(
                    space.distance(&space.encode(&a).unwrap(), &space.encode(&b).unwrap()),
                    expected,
                    "{space:?}"
                );
            }
        }
    }
}
