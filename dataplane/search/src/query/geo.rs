//! Places on the earth, which is taken as the sphere that the GEO commands use.

use std::ops::RangeInclusive;

use redshank_resp::number::parse_double;

use crate::{Error, Result, error::shown, words::upper};

/// In metres.
const EARTH_RADIUS: f64 = 6_372_797.560_856;
const MOST_LATITUDE: f64 = 85.051_128_78;

#[derive(Clone, Copy)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

pub struct Circle {
    pub centre: Point,
    pub metres: f64,
}

impl Point {
    fn new(longitude: &[u8], latitude: &[u8]) -> Option<Self> {
        let (longitude, latitude) = (parse_double(longitude.trim_ascii())?, parse_double(latitude.trim_ascii())?);
        (longitude.abs() <= 180.0 && latitude.abs() <= MOST_LATITUDE).then_some(Self { longitude, latitude })
    }

    /// A longitude and a latitude, with a comma or a space between.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = text.trim_ascii();
        let split = memchr::memchr(b',', text).or_else(|| memchr::memchr(b' ', text))?;
        Self::new(&text[..split], &text[split + 1..])
    }
}

impl Circle {
    pub fn parse([longitude, latitude, radius, unit]: [&[u8]; 4]) -> Result<Self> {
        let centre = Point::new(longitude, latitude).ok_or_else(|| Error::new("Invalid GeoFilter lat/lon"))?;
        let radius =
            parse_double(radius).filter(|it| *it > 0.0).ok_or_else(|| Error::new("Invalid GeoFilter radius"))?;
        let unit = match &*upper(unit) {
            "M" => 1.0,
            "KM" => 1000.0,
            "MI" => 1609.34,
            "FT" => 0.3048,
            _ => return Err(Error::new(format_args!("Invalid GeoFilter unit `{}`", shown(unit)))),
        };
        Ok(Self { centre, metres: radius * unit })
    }

    /// All its points have one of these.
    pub fn latitudes(&self) -> RangeInclusive<f64> {
        let reach = (self.metres / EARTH_RADIUS).to_degrees() + 1e-9;
        self.centre.latitude - reach..=self.centre.latitude + reach
    }

    pub fn contains(&self, point: Point) -> bool {
        let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let narrowing = self.centre.latitude.to_radians().cos() * point.latitude.to_radians().cos();
        let chord = haversine(point.latitude - self.centre.latitude)
            + narrowing * haversine(point.longitude - self.centre.longitude);
        2.0 * EARTH_RADIUS * chord.sqrt().min(1.0).asin() <= self.metres
    }
}
