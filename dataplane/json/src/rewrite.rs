//! Carries out sorted edits in one pass, which rebuilds only the chunks and branches that lead to them.

use std::sync::Arc;

use crate::{
    Document, Node,
    document::{Form, Large},
    edit::{Change, Edit},
    node::{Children, Ref},
    object::Object,
    packed,
    tree::{CHUNK_BYTES, Chunk, Filler, Part, Parted, Tree, branch_memory},
};

/// What happens to the children of one container from `start` to `end`. These come in order and do not overlap.
struct Step<'e> {
    start: usize,
    end: usize,
    action: Action<'e>,
}

enum Action<'e> {
    Insert(&'e [Document]),
    Add { key: &'e str, value: &'e Document, serial: u32 },
    Remove,
    Enter(&'e [Edit<'e>]),
}

/// `edits` are those of a value that `level` containers enclose, and of what is within it.
pub fn value(old: Document, edits: &[Edit], level: usize, parted: &mut Parted) -> Document {
    let Some(first) = edits.first() else { return old };
    match (&first.change, old.0) {
        (Change::Replace(new), old) if first.place.0.len() == level => {
            parted.drop_document(Document(old));
            new.clone()
        }
        (Change::Append(tail), old) if first.place.0.len() == level => append(Document(old), tail, parted),
        (_, Form::Packed(bytes)) => {
            let (len, children) = packed::children(&bytes);
            let mut next_serial = len as u32;
            let mut pass = Pass { is_object: bytes[0] == packed::OBJECT, level, parted };
            pass.chunk(children, Vec::new(), &[], 0, &steps(edits, level, &mut next_serial)).into_document()
        }
        (_, Form::Large(large)) => match parted.own(large, Large::own_memory) {
            Large::Array(tree) => array(tree, edits, level, parted),
            Large::Object(old) => object(old, edits, level, parted),
            Large::String(_) => unreachable!("no place leads into a string"),
        },
    }
}

fn append(old: Document, tail: &str, parted: &mut Parted) -> Document {
    let mut text = match old.0 {
        Form::Packed(_) => old.root().as_str().expect("only a string is appended to").to_owned(),
        Form::Large(large) => match parted.own(large, Large::own_memory) {
            Large::String(text) => text,
            _ => unreachable!("only a string is appended to"),
        },
    };
    if text.capacity() - text.len() < tail.len() {
        text.reserve_exact(tail.len().max(text.len() / 8));
    }
    text.push_str(tail);
    if text.len() <= CHUNK_BYTES {
        Document::string(&text)
    } else {
        Document(Form::Large(Arc::new(Large::String(text))))
    }
}

fn array(old: Tree, edits: &[Edit], level: usize, parted: &mut Parted) -> Document {
    let mut trees = Vec::new();
    Pass { is_object: false, level, parted }.tree(old, 0, &steps(edits, level, &mut 0), &mut trees);
    let Some(tree) = Tree::over(trees) else { return Document::empty_array() };
    Document::build(|out| (!tree.pack(false, out)).then(|| Arc::new(Large::Array(tree))))
}

fn object(mut old: Object, edits: &[Edit], level: usize, parted: &mut Parted) -> Document {
    if old.next_serial as usize + edits.len() >= u32::MAX as usize {
        parted.count_object(&old);
        old = old.renumbered();
    }
    let Object { members, mut index, mut next_serial } = old;
    let steps = steps(edits, level, &mut next_serial);
    if let Some(index) = &mut index {
        let (mut keys, mut passed) = (Children::of_tree(&members, true), 0);
        for step in &steps {
            match step.action {
                Action::Add { key, serial, .. } => index.insert(key.as_bytes(), serial, parted),
                Action::Remove => {
                    let (key, _) = keys.nth(step.start - passed).expect("the member was found");
                    let (chunk, position) = members.chunk_at(step.start);
                    index.remove(key, chunk.serials[position], parted);
                    passed = step.end;
                }
                Action::Insert(_) | Action::Enter(_) => {}
            }
        }
    }
    let mut trees = Vec::new();
    Pass { is_object: true, level, parted }.tree(members, 0, &steps, &mut trees);
    let Some(tree) = Tree::over(trees) else { return Document::empty_object() };
    Document::build(|out| {
        (!tree.pack(true, out)).then(|| Arc::new(Large::Object(Object::new(tree, index, next_serial))))
    })
}

/// Sorts out the edits within a container by the child that they concern.
fn steps<'e>(mut edits: &'e [Edit<'e>], level: usize, next_serial: &mut u32) -> Vec<Step<'e>> {
    let mut steps = Vec::<Step>::new();
    while let Some(first) = edits.first() {
        let start = first.place.0[level] as usize;
        let (mut taken, is_own) = (1, first.place.0.len() == level + 1);
        let (len, action) = match &first.change {
            Change::Insert(values) if is_own => (0, Action::Insert(values)),
            Change::Remove(len) if is_own => (*len, Action::Remove),
            Change::Add(key, value) if is_own => {
                *next_serial += 1;
                (0, Action::Add { key, value, serial: *next_serial - 1 })
            }
            _ => {
                taken = edits.partition_point(|edit| edit.place.0[level] as usize == start);
                (1, Action::Enter(&edits[..taken]))
            }
        };
        if steps.last().is_none_or(|last| last.end <= start) {
            steps.push(Step { start, end: start + len, action });
        }
        edits = &edits[taken..];
    }
    steps
}

/// The rewriting of one container.
struct Pass<'p> {
    is_object: bool,
    level: usize,
    parted: &'p mut Parted,
}

impl Pass<'_> {
    /// Gives `out` the trees, of the same height, that take the place of one whose first child is at `start`.
    fn tree(&mut self, old: Tree, mut start: usize, mut steps: &[Step], out: &mut Vec<Tree>) {
        match steps {
            [] => return out.push(old),
            [Step { start: from, end, action: Action::Remove }] if *from <= start && *end >= start + old.len => {
                return self.parted.count_tree(&old);
            }
            _ => {}
        }
        match old.part {
            Part::Chunk(chunk) => {
                let Chunk { bytes, links, serials } = self.parted.own(chunk, Chunk::own_memory);
                out.extend(self.chunk(&bytes, links.into(), &serials, start, steps).into_chunks());
            }
            Part::Branch(subtrees) => {
                let subtrees = self.parted.own(subtrees, |it| branch_memory(it));
                let (count, mut new) = (subtrees.len(), Vec::with_capacity(subtrees.len()));
                for (nth, subtree) in subtrees.into_iter().enumerate() {
                    let end = start + subtree.len;
                    let reached =
                        if nth + 1 == count { steps.len() } else { steps.partition_point(|it| it.start < end) };
                    self.tree(subtree, start, &steps[..reached], &mut new);
                    // A removal may go on into the next subtree.
                    let goes_on = steps[..reached].last().is_some_and(|last| last.end > end);
                    (start, steps) = (end, &steps[reached - usize::from(goes_on)..]);
                }
                Tree::group(self.coalesce(new), out);
            }
        }
    }

    fn chunk(
        &mut self,
        mut bytes: &[u8],
        links: Vec<Arc<Large>>,
        serials: &[u32],
        start: usize,
        steps: &[Step],
    ) -> Filler {
        let (mut filler, mut links, mut steps) =
            (Filler::new(self.is_object), links.into_iter(), steps.iter().peekable());
        filler.reserve(serials.len() + 16, bytes.len() + 64);
        for position in start.. {
            while let Some(step) = steps.next_if(|step| step.end <= position) {
                match step.action {
                    Action::Insert(values) => values.iter().for_each(|value| filler.push(&[], value.root())),
                    Action::Add { key, value, serial } => {
                        filler.number(serial);
                        filler.push(key.as_bytes(), value.root());
                    }
                    Action::Remove | Action::Enter(_) => {}
                }
            }
            if bytes.is_empty() {
                break;
            }
            let (key, child) = packed::take_child(&mut bytes, self.is_object);
            let link = if child == [packed::LINK] { links.next() } else { None };
            filler.number(serials.get(position - start).copied().unwrap_or(position as u32));
            let owned = |link: Option<_>| Document(link.map_or_else(|| Form::Packed(child.into()), Form::Large));
            match steps.peek().filter(|step| step.start <= position).map(|step| &step.action) {
                None => filler.push(key, Node(link.as_ref().map_or(Ref::Packed(child), Ref::Large))),
                Some(Action::Enter(edits)) => {
                    filler.push(key, value(owned(link), edits, self.level + 1, self.parted).root())
                }
                Some(_) if link.is_some() => self.parted.drop_document(owned(link)),
                Some(_) => {}
            }
        }
        filler
    }

    /// Joins neighbours that fit in one, which keeps chunks and branches about half full or more.
    fn coalesce(&mut self, trees: Vec<Tree>) -> Vec<Tree> {
        let mut joined = Vec::<Tree>::with_capacity(trees.len());
        for tree in trees {
            let tree = match joined.pop_if(|last| last.fits_with(&tree)) {
                Some(last) => self.join(last, tree),
                None => tree,
            };
            joined.push(tree);
        }
        joined
    }

    fn join(&mut self, left: Tree, right: Tree) -> Tree {
        let len = left.len + right.len;
        match (left.part, right.part) {
            (Part::Chunk(left), Part::Chunk(right)) => {
                let [left, right] = [left, right].map(|chunk| self.parted.own(chunk, Chunk::own_memory));
                let chunk = Chunk {
                    bytes: [left.bytes, right.bytes].concat().into(),
                    links: left.links.into_iter().chain(right.links).collect(),
                    serials: [left.serials, right.serials].concat().into(),
                };
                Tree::of_chunk(chunk, len)
            }
            (Part::Branch(left), Part::Branch(right)) => {
                let both = [left, right].map(|subtrees| self.parted.own(subtrees, |it| branch_memory(it)));
                Tree::of_subtrees(self.coalesce(both.into_iter().flatten().collect()))
            }
            _ => unreachable!("neighbours are of one height"),
        }
    }
}
