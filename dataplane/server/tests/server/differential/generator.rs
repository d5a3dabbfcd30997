//! Seeded requests, some of them damaged, but none whose reply could depend on timing or chance.

use fastrand::Rng;

use super::{
    catalog::{CHANCE_FORMS, EXPIRING_FORMS, FORMS, LAPSING_FORMS, RARE_FORMS},
    exclusions::{depends_on_chance, depends_on_timing, is_undefined},
    grammar::Form,
    request::Request,
    vocabulary::{Argument, Vocabulary},
};

pub struct Generator {
    pub rng: Rng,
    vocabulary: Vocabulary,
    forms: Vec<Form>,
    rare_forms: Vec<Form>,
    takes_chances: bool,
    has_lapses: bool,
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
        Self { rng, vocabulary: Vocabulary::default(), forms, rare_forms, takes_chances: false, has_lapses: false }
    }

    /// Also draws requests whose outcome depends on chance.
    pub fn with_chance(mut self) -> Self {
        self.forms.extend(CHANCE_FORMS.repeat(8).into_iter().map(Form::parse));
        Self { takes_chances: true, ..self }
    }

    /// Also draws requests that make keys and fields lapse within the round.
    pub fn with_lapses(mut self) -> Self {
        self.forms.extend(LAPSING_FORMS.repeat(12).into_iter().map(Form::parse));
        Self { has_lapses: true, ..self.with_chance() }
    }

    /// One of the requests that make something expire within moments.
    pub fn expiring_request(&mut self) -> Request {
        let form = Form::parse(EXPIRING_FORMS[self.rng.usize(..EXPIRING_FORMS.len())]);
        Request(form.draw(&mut self.rng, &mut self.vocabulary).into_iter().map(|argument| argument.bytes).collect())
    }

    pub fn request(&mut self) -> Request {
        loop {
            let forms = if self.rng.u16(..300) == 0 { &self.rare_forms } else { &self.forms };
            let mut arguments = forms[self.rng.usize(..forms.len())].draw(&mut self.rng, &mut self.vocabulary);
            if self.rng.u8(..5) == 0 {
                arguments = self.damage(arguments);
            }
            let request = Request(arguments.iter().map(|argument| argument.bytes.clone()).collect());
            let is_excluded = depends_on_timing(&request, &arguments) || is_undefined(&request, &arguments);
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
