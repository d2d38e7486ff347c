//! Candidate matches as two parallel lists of row numbers: what every algorithm produces.

use crate::side::Both;

/// Pair `i` is row `self[Left][i]` of the left rows with row `self[Right][i]` of the right rows.
pub type Pairs = Both<Vec<u32>>;

impl Pairs {
    pub fn is_empty(&self) -> bool {
        self.0[0].is_empty()
    }

    /// Keeps the pairs that `keep(left, right)` accepts, asking once for each, in order.
    #[inline]
    pub fn retain(&mut self, mut keep: impl FnMut(usize, usize) -> bool) {
        let [left, right] = &mut self.0;
        let mut kept = 0;
        for i in 0..left.len() {
            let l = left[i];
            let r = right[i];
            left[kept] = l;
            right[kept] = r;
            kept += usize::from(keep(l as usize, r as usize));
        }
        left.truncate(kept);
        right.truncate(kept);
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn retain_asks_once_for_each_pair_in_order() {
        let (mut pairs, mut asked) = (Both([vec![0, 1, 2], vec![5, 6, 7]]), Vec::new());
        pairs.retain(|left, right| {
            asked.push((left, right));
            left != 1
        });
        assert_eq!(asked, [(0, 5), (1, 6), (2, 7)]);
        assert_eq!(pairs, Both([vec![0, 2], vec![5, 7]]));
    }
}
