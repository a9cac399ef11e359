//! A `usize` that is a formula. Comparing two forks the path.

use std::cmp::Ordering;
use std::ops::{Add, AddAssign, Sub, SubAssign};

use crate::paths::{NO_OVERFLOW, fork, require, unknown};

#[derive(Clone, Copy, Debug)]
pub struct Count(pub &'static str);

impl Count {
    pub fn any() -> Self {
        Self(unknown().leak())
    }

    /// Arithmetic that cannot overflow, for the proof's own bookkeeping.
    pub fn apply(self, operator: &str, other: impl Into<Self>) -> Self {
        Self(format!("({operator} {} {})", self.0, other.into().0).leak())
    }

    fn checked(self) -> Self {
        require(NO_OVERFLOW, format!("(word {})", self.0));
        self
    }

    pub fn saturating_add(self, other: usize) -> Self {
        if self == usize::MAX { self } else { self + other }
    }

    pub fn saturating_sub(self, other: Self) -> Self {
        if self < other { 0.into() } else { self - other }
    }
}

impl Default for Count {
    fn default() -> Self {
        0.into()
    }
}

impl From<usize> for Count {
    fn from(number: usize) -> Self {
        Self(number.to_string().leak())
    }
}

impl<N: Into<Count>> Add<N> for Count {
    type Output = Self;

    fn add(self, other: N) -> Self {
        self.apply("+", other).checked()
    }
}

impl<N: Into<Count>> Sub<N> for Count {
    type Output = Self;

    fn sub(self, other: N) -> Self {
        self.apply("-", other).checked()
    }
}

impl<N: Into<Count>> AddAssign<N> for Count {
    fn add_assign(&mut self, other: N) {
        *self = *self + other;
    }
}

impl<N: Into<Count>> SubAssign<N> for Count {
    fn sub_assign(&mut self, other: N) {
        *self = *self - other;
    }
}

impl<N: Into<Count> + Copy> PartialEq<N> for Count {
    fn eq(&self, other: &N) -> bool {
        let other = (*other).into();
        self.0 == other.0 || fork(self.apply("=", other).0.into())
    }
}

impl<N: Into<Count> + Copy> PartialOrd<N> for Count {
    fn partial_cmp(&self, _: &N) -> Option<Ordering> {
        unreachable!("each operator has a method of its own, which forks only once")
    }

    fn lt(&self, other: &N) -> bool {
        fork(self.apply("<", *other).0.into())
    }

    fn gt(&self, other: &N) -> bool {
        (*other).into() < *self
    }

    fn le(&self, other: &N) -> bool {
        !self.gt(other)
    }

    fn ge(&self, other: &N) -> bool {
        !self.lt(other)
    }
}
