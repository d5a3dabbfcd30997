//! Seeded requests, some of them damaged, but none whose reply could depend on timing or chance.

use fastrand::Rng;

use super::{
    catalog::{CHANCE_FORMS, EXPIRING_FORMS, FORMS, LAPSING_FORMS, RARE_FORMS},
    exclusions::{depends_on_chance, depends_on_timing, is_undefined},
    grammar::Form,
    redis_8::{FAMILIES, Family},
    request::Request,
    vocabulary::{Argument, Vocabulary},
};

pub struct Generator {
    pub rng: Rng,
    vocabulary: Vocabulary,
    forms: Vec<Form>,
    rare_forms: Vec<Form>,
    /// Drawn in half of the requests, if there are any, and never damaged.
    builders: Vec<Form>,
    families: Vec<&'static Family>,
    takes_chances: bool,
    has_lapses: bool,
}

fn weigh(forms: &[(usize, &'static str)]) -> Vec<Form> {
    forms.iter().flat_map(|(weight, text)| std::iter::repeat_n(*text, *weight)).map(Form::parse).collect()
}

impl Generator {
    /// A few families get most of the requests, so that their values grow.
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let favourite = rng.usize(..FORMS.len());
        let weighed = FORMS.iter().enumerate().flat_map(|(index, (weight, text))| {
            std::iter::repeat_n(*text, weight * if index.abs_diff(favourite) < 20 { 8 } else { 1 })
        });
        let (forms, rare_forms) =
            (weighed.map(Form::parse).collect(), RARE_FORMS.iter().copied().map(Form::parse).collect());
        Self {
            rng,
            vocabulary: Vocabulary::default(),
            forms,
            rare_forms,
            builders: Vec::new(),
            families: Vec::new(),
            takes_chances: false,
            has_lapses: false,
        }
    }

    /// Draws from that family alone.
    pub fn of_family(seed: u64, family: &'static Family) -> Self {
        let (forms, rare_forms, builders) = (weigh(family.forms), weigh(family.forms), weigh(family.builders));
        Self { forms, rare_forms, builders, families: vec![family], ..Self::new(seed) }
    }

    /// Also draws what only Redis 8 has, and most of it from one family.
    pub fn with_redis_8(mut self) -> Self {
        let favourite = FAMILIES[self.rng.usize(..FAMILIES.len())];
        self.forms.extend(FAMILIES.into_iter().chain([favourite; 4]).flat_map(|family| weigh(family.forms)));
        self.forms.extend(weigh(favourite.builders));
        Self { families: FAMILIES.into(), ..self }
    }

    /// Also draws requests whose outcome depends on chance.
    pub fn with_chance(mut self) -> Self {
        self.forms.extend(CHANCE_FORMS.repeat(8).into_iter().map(Form::parse));
        Self { takes_chances: true, ..self }
    }

    /// Also draws requests that make keys and fields lapse within the round.
    pub fn with_lapses(mut self) -> Self {
        self.forms.extend(LAPSING_FORMS.repeat(12).into_iter().map(Form::parse));
        Self { has_lapses: true, ..self.with_chance().with_redis_8() }
    }

    /// One of the requests that make something expire within moments.
    pub fn expiring_request(&mut self) -> Request {
        let form = Form::parse(EXPIRING_FORMS[self.rng.usize(..EXPIRING_FORMS.len())]);
        Request(form.draw(&mut self.rng, &mut self.vocabulary).into_iter().map(|argument| argument.bytes).collect())
    }

    pub fn request(&mut self) -> Request {
        loop {
            let builds = !self.builders.is_empty() && self.rng.bool();
            let forms = match self.rng.u16(..300) {
                _ if builds => &self.builders,
                0 => &self.rare_forms,
                _ => &self.forms,
            };
            let mut arguments = forms[self.rng.usize(..forms.len())].draw(&mut self.rng, &mut self.vocabulary);
            if !builds && self.rng.u8(..5) == 0 {
                arguments = self.damage(arguments);
            }
            let request = Request(arguments.iter().map(|argument| argument.bytes.clone()).collect());
            let is_excluded = depends_on_timing(&request, &arguments)
                || is_undefined(&request, &arguments)
                || self.families.iter().any(|family| (family.is_excluded)(&request, &arguments));
            // Nothing is compared with Valkey then, and a request that blocks times out at once.
            if self.has_lapses {
                return request;
            }
            if !is_excluded && (self.takes_chances || !depends_on_chance(&request, &arguments)) {
                return request;
            }
        }
    }

    fn damage(&mut self, mut arguments: Vec<Argument>) -> Vec<Argument> {
        for _ in 0..self.rng.usize(1..3) {
            let (junk, len) = (self.vocabulary.draw("junk", &mut self.rng), arguments.len());
            let [at, other] = [(); 2].map(|()| self.rng.usize(1..len.max(2)));
            match self.rng.u8(..7) {
                _ if len == 1 => arguments.push(junk),
                0 => _ = arguments.remove(at),
                1 => arguments.insert(at + 1, junk),
                2 => arguments.insert(at + 1, arguments[other].clone()),
                3 => arguments.swap(at, other),
                4 => arguments.truncate(at),
                _ => arguments[at] = junk,
            }
        }
        arguments
    }
}
