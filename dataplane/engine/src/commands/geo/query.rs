//! The arguments of GEOSEARCH and its older forms.

use redshank_resp::{Request, number::parse_double};
use redshank_store::value::{End, SortedSet};

use super::{
    GET, STORE,
    area::{Area, Shape, centre_of},
    locate,
    point::Point,
    unit,
};
use crate::{args::Word, commands::prelude::*};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    AroundPoint { may_store: bool },
    AroundMember { may_store: bool },
    Search,
    SearchStore,
}

/// The keys of GEORADIUS and GEORADIUSBYMEMBER, of whose destinations the last one counts.
pub fn find_keys(request: &Request, report: &mut dyn FnMut(usize, K)) {
    let (mut index, mut destination) = (5, None);
    while let Some(word) = request.get(index) {
        index += 1;
        if matches!(&*Word::new(word), b"STORE" | b"STOREDIST") && index < request.len() {
            destination = Some(index);
            index += 1;
        }
    }
    report(1, GET);
    destination.into_iter().for_each(|index| report(index, STORE));
}

#[derive(Default)]
pub struct Options<'a> {
    /// The metres in the unit of the distances.
    pub unit: f64,
    pub with_distance: bool,
    pub with_hash: bool,
    pub with_point: bool,
    /// The nearest places are at the front.
    pub order: Option<End>,
    pub count: Option<usize>,
    /// The search stops once it has `count` places.
    pub any: bool,
    pub destination: Option<Key<'a>>,
    pub stores_distances: bool,
}

#[derive(Clone, Copy)]
enum Centre {
    Member(Point),
    Given(Point),
}

/// A query as far as it has been read.
struct Reader<'a, 's> {
    args: Args<'a>,
    set: Option<&'s SortedSet>,
    centre: Option<Centre>,
    shape: Option<Shape>,
    options: Options<'a>,
}

/// `name` is the command's, and `set` is what its source key holds.
pub fn read<'a>(
    args: Args<'a>,
    (name, form): (&str, Form),
    set: Option<&SortedSet>,
    destination: Option<Key<'a>>,
) -> Result<(Area, Options<'a>)> {
    let options = Options { unit: 1.0, destination, ..Options::default() };
    let mut reader = Reader { args, set, centre: None, shape: None, options };
    match form {
        Form::AroundPoint { .. } => {
            reader.centre = Some(Centre::Given(Point::read(&mut reader.args)?));
            reader.circle()?;
        }
        Form::AroundMember { .. } if set.is_none() => {
            reader.args.front(3)?;
            (reader.centre, reader.shape) =
                (Some(Centre::Member(Point::default())), Some(Shape::Circle { radius: 0.0 }));
        }
        Form::AroundMember { .. } => {
            reader.member()?;
            reader.circle()?;
        }
        Form::Search | Form::SearchStore => {}
    }
    while let Some(word) = reader.args.option() {
        reader.option(&word, form)?;
    }
    reader.finish(name, form)
}

impl<'a> Reader<'a, '_> {
    fn length(&mut self, name: &str) -> Result<f64> {
        parse_double(self.args.bytes()?).ok_or_else(|| Error::new(format_args!("need numeric {name}")))
    }

    fn member(&mut self) -> Result {
        let member = self.args.bytes()?;
        let point = if self.set.is_some() { locate(self.set, member) } else { Some(Point::default()) };
        self.centre =
            Some(Centre::Member(point.ok_or_else(|| Error::quoting("ERR member ", member, " does not exist"))?));
        Ok(())
    }

    fn circle(&mut self) -> Result {
        let radius = self.length("radius")?;
        if radius < 0.0 {
            return Err(Error::new("radius cannot be negative"));
        }
        self.options.unit = unit(&mut self.args)?;
        self.shape = Some(Shape::Circle { radius: radius * self.options.unit });
        Ok(())
    }

    fn rectangle(&mut self) -> Result {
        let (width, height) = (self.length("width")?, self.length("height")?);
        if width < 0.0 || height < 0.0 {
            return Err(Error::new("height or width cannot be negative"));
        }
        self.options.unit = unit(&mut self.args)?;
        self.shape = Some(Shape::Box { width: width * self.options.unit, height: height * self.options.unit });
        Ok(())
    }

    fn polygon(&mut self) -> Result {
        let count = self.args.int_or(i32::MIN.into()..=i32::MAX.into(), "ERR invalid number of vertices")?;
        if count < 3 || count as usize > self.args.len() / 2 {
            return Err(Error::new("GEOSEARCH BYPOLYGON must have at least 3 vertices"));
        }
        self.shape = Some(Shape::Polygon((0..count).map(|_| Point::read(&mut self.args)).collect::<Result<_>>()?));
        Ok(())
    }

    fn option(&mut self, word: &[u8], form: Form) -> Result {
        let may_store = matches!(form, Form::AroundPoint { may_store: true } | Form::AroundMember { may_store: true });
        match word {
            b"WITHDIST" => self.options.with_distance = true,
            b"WITHHASH" => self.options.with_hash = true,
            b"WITHCOORD" => self.options.with_point = true,
            b"ANY" => self.options.any = true,
            b"ASC" => self.options.order = Some(End::Front),
            b"DESC" => self.options.order = Some(End::Back),
            b"COUNT" => match self.args.int()? {
                count @ 1.. => self.options.count = Some(count as usize),
                _ => return Err(Error::new("COUNT must be > 0")),
            },
            b"STORE" | b"STOREDIST" if may_store => {
                (self.options.destination, self.options.stores_distances) = (Some(self.args.key()?), word != b"STORE");
            }
            b"STOREDIST" if form == Form::SearchStore => self.options.stores_distances = true,
            _ if matches!(form, Form::Search | Form::SearchStore) => self.area_option(word)?,
            _ => return Err(Error::SYNTAX),
        }
        Ok(())
    }

    /// A centre or a shape can be given again, but not in another way.
    fn area_option(&mut self, word: &[u8]) -> Result {
        match (word, self.args.len(), self.centre, &self.shape) {
            (b"FROMMEMBER" | b"FROMLONLAT", _, _, Some(Shape::Polygon(_))) => Err(Error::SYNTAX),
            (b"FROMMEMBER", 1.., None | Some(Centre::Member(_)), _) => self.member(),
            (b"FROMLONLAT", 2.., None | Some(Centre::Given(_)), _) => {
                Point::read(&mut self.args).map(|point| self.centre = Some(Centre::Given(point)))
            }
            (b"BYRADIUS", 2.., _, None | Some(Shape::Circle { .. })) => self.circle(),
            (b"BYBOX", 3.., _, None | Some(Shape::Box { .. })) => self.rectangle(),
            (b"BYPOLYGON", 2.., None, None | Some(Shape::Polygon(_))) => self.polygon(),
            _ => Err(Error::SYNTAX),
        }
    }

    fn finish(self, name: &str, form: Form) -> Result<(Area, Options<'a>)> {
        let Self { options, centre, shape, .. } = self;
        if options.destination.is_some() && (options.with_distance || options.with_hash || options.with_point) {
            let what = if form == Form::SearchStore { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            return Err(Error::new(format_args!(
                "{what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )));
        }
        let one_of = |choices| Error::new(format_args!("exactly one of {choices} can be specified for {name}"));
        let centre = match (centre, &shape) {
            (Some(Centre::Member(point) | Centre::Given(point)), _) => point,
            (None, Some(Shape::Polygon(corners))) => centre_of(corners),
            (None, _) => return Err(one_of("FROMMEMBER or FROMLONLAT")),
        };
        let shape = shape.ok_or_else(|| one_of("BYRADIUS, BYBOX and BYPOLYGON"))?;
        if options.any && options.count.is_none() {
            return Err(Error::new("the ANY argument requires COUNT argument"));
        }
        Ok((Area { centre, shape }, options))
    }
}
