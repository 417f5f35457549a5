//! Sets of instants. An RRset with several signatures is valid whenever one of them is.

use crate::values::time::Window;

/// Disjoint windows, earliest first.
#[derive(Clone, Debug, Default)]
pub struct Windows(Vec<Window>);

impl Windows {
    /// The earliest window.
    pub fn first(&self) -> Option<Window> {
        self.0.first().copied()
    }

    /// Adds the instants of `window`.
    pub fn add(&mut self, mut window: Window) {
        self.0.retain(|old| {
            let apart = old.intersect(window).is_none();
            if !apart {
                window =
                    Window { from: old.from.min(window.from), until: old.until.max(window.until) };
            }
            apart
        });
        self.0.insert(self.0.partition_point(|old| old.from < window.from), window);
    }

    /// The parts that lie within `window`.
    pub fn within(&self, window: Window) -> impl Iterator<Item = Window> {
        self.0.iter().filter_map(move |own| own.intersect(window))
    }

    /// Whether every instant of `window` is here.
    pub fn contains(&self, window: Window) -> bool {
        self.within(window).any(|part| part == window)
    }

    /// The windows common to both sets, leaving out those that do not reach into `when`.
    pub fn common(&self, other: &Self, when: Window) -> Self {
        let both = self.0.iter().flat_map(|&own| other.within(own));
        Self(both.filter(|window| window.intersect(when).is_some()).collect())
    }
}

impl From<Window> for Windows {
    fn from(window: Window) -> Self {
        Self(vec![window])
    }
}
