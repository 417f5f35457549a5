//! Stand-ins for generic code that costs a router several kB of flash for each type it meets.
//! Together they save 59 kB on mipsel, of which [`task`] saves 36 kB.

use std::collections::BinaryHeap;
use std::pin::Pin;

/// In ascending order. Heapsort takes a tenth of the code of the slice's sorts.
pub fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    BinaryHeap::from_iter(items).into_sorted_vec()
}

/// Like `collect` for a B-tree, which would bring a sort of its own.
pub fn tree<T, Tree: Default + Extend<T>>(items: impl IntoIterator<Item = T>) -> Tree {
    let mut tree = Tree::default();
    tree.extend(items);
    tree
}

/// Gives all tasks one type, so that the runtime's task code exists once.
pub fn task<'a, T>(future: impl Future<Output = T> + 'a) -> Pin<Box<dyn Future<Output = T> + 'a>> {
    Box::pin(future)
}
