//! Reads what this build's Lua 5.1 dumps of a compiled chunk.

const HEADER: usize = 12;

pub enum Constant {
    /// Nil or a boolean.
    Flag,
    Number(f64),
    Text(Vec<u8>),
}

/// One `function` of the source. The chunk itself is the first.
#[derive(Default)]
pub struct Body {
    pub upvalues: usize,
    pub parameters: usize,
    pub is_variadic: bool,
    pub registers: usize,
    pub code: Vec<Instruction>,
    pub constants: Vec<Constant>,
    /// The indexes of the bodies that are written directly inside it.
    pub inner: Vec<usize>,
}

#[derive(Clone, Copy)]
pub struct Instruction(u32);

/// In the order of their numbers.
#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Move,
    LoadConstant,
    LoadBoolean,
    LoadNil,
    GetUpvalue,
    GetGlobal,
    GetTable,
    SetGlobal,
    SetUpvalue,
    SetTable,
    NewTable,
    Method,
    Arithmetic,
    Negate,
    Not,
    Length,
    Concatenate,
    Jump,
    Equal,
    Order,
    Test,
    TestSet,
    Call,
    Return,
    ForLoop,
    ForPrepare,
    IteratorLoop,
    SetList,
    Close,
    Closure,
    Variadic,
}

impl Instruction {
    pub fn operation(self) -> Option<Operation> {
        use Operation::*;
        #[rustfmt::skip]
        const ALL: [Operation; 38] = [
            Move, LoadConstant, LoadBoolean, LoadNil, GetUpvalue, GetGlobal, GetTable, SetGlobal, SetUpvalue, SetTable,
            NewTable, Method, Arithmetic, Arithmetic, Arithmetic, Arithmetic, Arithmetic, Arithmetic, Negate, Not, Length,
            Concatenate, Jump, Equal, Order, Order, Test, TestSet, Call, Call, Return, ForLoop, ForPrepare, IteratorLoop,
            SetList, Close, Closure, Variadic,
        ];
        ALL.get(self.0 as usize & 0x3f).copied()
    }

    /// A, B and C. In some operations a B or C of 256 or more names a constant.
    pub fn operands(self) -> [usize; 3] {
        [self.0 >> 6 & 0xff, self.0 >> 23, self.0 >> 14 & 0x1ff].map(|it| it as usize)
    }

    /// B and C as one.
    pub fn wide(self) -> usize {
        (self.0 >> 14) as usize
    }

    /// Where a jump leads, given the instruction after it.
    pub fn target(self, next: usize) -> Option<usize> {
        (next + self.wide()).checked_sub((1 << 17) - 1)
    }
}

pub fn read(bytecode: &[u8]) -> Option<Vec<Body>> {
    let (mut reader, mut bodies) = (Reader(bytecode.get(HEADER..)?), Vec::new());
    reader.body(&mut bodies)?;
    reader.0.is_empty().then_some(bodies)
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn text(&mut self) -> Option<&'a [u8]> {
        let len = usize::from_ne_bytes(self.array()?);
        self.0.split_off(..len).map(|text| &text[..len.saturating_sub(1)])
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..i32::from_ne_bytes(self.array()?)).map(|_| item(self)).collect()
    }

    fn constant(&mut self) -> Option<Constant> {
        match self.array()? {
            [0] => Some(Constant::Flag),
            [1] => self.array::<1>().map(|_| Constant::Flag),
            [3] => self.array().map(f64::from_ne_bytes).map(Constant::Number),
            [4] => self.text().map(Vec::from).map(Constant::Text),
            _ => None,
        }
    }

    /// The compiler bounds the depth.
    fn body(&mut self, bodies: &mut Vec<Body>) -> Option<usize> {
        let index = bodies.len();
        bodies.push(Body::default());
        let (_source, _lines) = (self.text()?, self.array::<8>()?);
        let [upvalues, parameters, variadic, registers] = self.array()?.map(usize::from);
        let code = self.list(|it| it.array().map(u32::from_ne_bytes).map(Instruction))?;
        let constants = self.list(Self::constant)?;
        let inner = self.list(|it| it.body(bodies))?;
        let _line_numbers = self.list(Self::array::<4>)?;
        let _names_of_locals = self.list(|it| it.text().and(it.array::<8>()))?;
        let _names_of_upvalues = self.list(Self::text)?;
        bodies[index] = Body { upvalues, parameters, is_variadic: variadic != 0, registers, code, constants, inner };
        Some(index)
    }
}
