//! What SPEC.md says a tree of contexts does. Nothing is ever removed from it.

use super::{Child, TYPES};

/// Contexts are numbered in the order of their making, so a parent's number is the lower.
pub(super) type Id = usize;

/// What ended a context.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Why {
    Canceled,
    Expired,
    /// `cancel_with` of this number.
    Cause(usize),
}

#[derive(Clone, Copy, Default)]
pub(super) struct Node {
    /// The context whose end ends this one.
    parent: Option<Id>,
    pub(super) why: Option<Why>,
    pub(super) deadline: Option<i8>,
    /// For each type, the context that added the nearest value.
    pub(super) values: [Option<Id>; TYPES],
}

pub(super) struct Model(pub(super) Vec<Node>);

impl Model {
    /// CTX-1: the background.
    pub(super) fn new() -> Self {
        Self(vec![Node::default()])
    }

    /// CTX-2, CTX-7, CTX-8, CTX-9.
    pub(super) fn derive(&mut self, parent: Id, child: Child) -> Id {
        let id = self.0.len();
        let mut node = Node { parent: Some(parent), ..self.0[parent] };
        match child {
            Child::WithCancel | Child::WithEndlessTimeout => {}
            Child::WithDeadline(time) => {
                node.deadline = Some(node.deadline.map_or(time, |earlier| earlier.min(time)));
                node.why = node.why.or((time < 0).then_some(Why::Expired));
            }
            Child::WithValue(kind) => node.values[usize::from(kind) % TYPES] = Some(id),
            Child::WithoutCancel => node = Node { values: node.values, ..Node::default() },
        }
        self.0.push(node);
        id
    }

    /// CTX-3, CTX-4.
    pub(super) fn cancel(&mut self, top: Id, why: Why) {
        for id in top..self.0.len() {
            if self.descends(id, top) {
                self.0[id].why.get_or_insert(why);
            }
        }
    }

    /// Whether the end of `top` ends `id`.
    pub(super) fn descends(&self, id: Id, top: Id) -> bool {
        std::iter::successors(Some(id), |&id| self.0[id].parent).any(|above| above == top)
    }
}
