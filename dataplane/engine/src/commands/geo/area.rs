//! The area of a search, and the cells that cover it.

use super::point::{Cell, EARTH_RADIUS, FINEST, Point};

/// Lengths are in metres.
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
    Polygon(Vec<Point>),
}

pub struct Area {
    pub centre: Point,
    pub shape: Shape,
}

/// The point of the sphere that lies over the mean of the corners.
pub fn centre_of(corners: &[Point]) -> Point {
    let [x, y, z] = corners.iter().fold([0.0; 3], |[x, y, z], corner| {
        let (longitude, latitude) = (corner.longitude.to_radians(), corner.latitude.to_radians());
        [x + latitude.cos() * longitude.cos(), y + latitude.cos() * longitude.sin(), z + latitude.sin()]
    });
    Point { longitude: y.atan2(x).to_degrees(), latitude: z.atan2(x.hypot(y)).to_degrees() }
}

/// Whether a line from the point to the east crosses an odd number of edges, on a flat map.
fn is_inside(corners: &[Point], point: Point) -> bool {
    let crosses = |(a, b): &(&Point, &Point)| {
        let crossing =
            || (b.longitude - a.longitude) * (point.latitude - a.latitude) / (b.latitude - a.latitude) + a.longitude;
        (a.latitude > point.latitude) != (b.latitude > point.latitude) && point.longitude < crossing()
    };
    corners.iter().cycle().skip(1).zip(corners).filter(crosses).count() % 2 == 1
}

impl Area {
    /// The distance from the centre, if the point is in the area.
    pub fn distance_of(&self, point: Point) -> Option<f64> {
        let distance = || self.centre.distance_to(point);
        match &self.shape {
            // The latitude rules out many points with no trigonometry. The margin leaves rounding to the formula.
            Shape::Circle { radius } if self.centre.northing_to(point) > radius * 1.001 + 1.0 => None,
            Shape::Circle { radius } => Some(distance()).filter(|distance| distance <= radius),
            Shape::Box { width, height } => {
                let abreast = Point { longitude: self.centre.longitude, ..point };
                (abreast.northing_to(self.centre) <= height / 2.0 && point.distance_to(abreast) <= width / 2.0)
                    .then(distance)
            }
            Shape::Polygon(corners) => is_inside(corners, point).then(distance),
        }
    }

    /// How many degrees of longitude and of latitude the area reaches from its centre, and how many metres.
    fn reach(&self) -> (f64, f64, f64) {
        let (across, along, metres) = match &self.shape {
            Shape::Circle { radius } => (*radius, *radius, *radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0, (width / 2.0).hypot(height / 2.0)),
            Shape::Polygon(corners) => {
                let most = |measure: &dyn Fn(&Point) -> f64| corners.iter().map(measure).fold(0.0, f64::max);
                return (
                    most(&|corner| (corner.longitude - self.centre.longitude).abs()),
                    most(&|corner| (corner.latitude - self.centre.latitude).abs()),
                    most(&|corner| corner.distance_to(self.centre)),
                );
            }
        };
        let latitudes = (along / EARTH_RADIUS).to_degrees();
        // Meridians are closest at the edge that is nearest to a pole.
        let narrowing = (self.centre.latitude.abs() + latitudes).min(90.0).to_radians().cos();
        let half_chord = (across / EARTH_RADIUS / 2.0).min(std::f64::consts::FRAC_PI_2).sin() / narrowing;
        (2.0 * half_chord.min(1.0).asin().to_degrees(), latitudes, metres)
    }

    /// The depth at which a cell is about as wide as the area. Valkey picks the same, so results come in its order.
    fn likely_depth(&self, metres: f64) -> u32 {
        const HALF_EQUATOR: f64 = 20_037_726.37;
        let doubled = std::iter::successors(Some(metres), |metres| Some(2.0 * metres));
        let doublings = doubled.take(2 * FINEST as usize).take_while(|metres| *metres < HALF_EQUATOR).count();
        let near_pole = [66.0, 80.0].iter().filter(|limit| self.centre.latitude.abs() > **limit).count();
        (doublings.saturating_sub(1 + near_pole) as u32).clamp(1, FINEST)
    }

    /// The centre's cell and those of its eight neighbours that the area reaches into.
    pub fn cells(&self) -> Vec<Cell> {
        const AROUND: [(i32, i32); 9] = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];
        let (longitudes, latitudes, metres) = self.reach();
        // How many cells past the west, east, south and north sides of the centre's cell the area reaches.
        let overhang = |depth| {
            let ([low, high], Point { longitude, latitude }) = (Cell::of(self.centre, depth).corners(), self.centre);
            let (width, height) = (high.longitude - low.longitude, high.latitude - low.latitude);
            [
                (low.longitude - (longitude - longitudes)) / width,
                (longitude + longitudes - high.longitude) / width,
                (low.latitude - (latitude - latitudes)) / height,
                (latitude + latitudes - high.latitude) / height,
            ]
        };
        let is_covered = |depth: &u32| overhang(*depth).iter().all(|cells| *cells <= 1.0);
        let depth = (2..=self.likely_depth(metres)).rev().find(is_covered).unwrap_or(1);
        let [west, east, south, north] = overhang(depth).map(|cells| depth == 1 || cells >= 0.0);
        let is_reached =
            |(x, y): &(i32, i32)| [west, true, east][(x + 1) as usize] && [south, true, north][(y + 1) as usize];
        let (middle, mut cells) = (Cell::of(self.centre, depth), Vec::with_capacity(AROUND.len()));
        for (x, y) in AROUND.into_iter().filter(is_reached) {
            let cell = if (x, y) == (0, 0) { middle } else { middle.moved(x, y) };
            if !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        cells
    }
}
