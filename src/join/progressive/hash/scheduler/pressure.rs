//! What to do when memory is full: join what is there, keep some values resident, or flush.

use super::{Assignment, HashScheduler, Mode, Round};
use crate::join::progressive::hash::flush::Flushing;
use crate::join::progressive::hash::resident::Residents;
use crate::join::progressive::hash::store::ChunkLog;
use crate::join::progressive::hash::values::Survey;
use crate::join::shared::BlockJoin;
use crate::operator::Progress;
use crate::side::{Both, Side};

impl HashScheduler {
    pub(super) fn is_overdrawn(&self) -> bool {
        self.stores.iter().any(ChunkLog::is_overdrawn)
            || self.residents.as_ref().is_some_and(Residents::is_overdrawn)
    }

    /// Whether memory must be freed: for a chunk, or for the blocks of the last rounds.
    pub(super) fn is_under_pressure(&self) -> bool {
        let smaller = &self.stores[self.stores.least(|store| store.bytes)];
        let block = BlockJoin::memory_for(
            (smaller.rows >> self.bits) as usize,
            (smaller.bytes >> self.bits) as usize,
        );
        let held: usize = self.stores.iter().map(|store| store.memory_bytes).sum();
        self.is_overdrawn()
            || (self.round_policy.all_complete()
                && self.round_policy.spilled
                && held > 0
                && block > BlockJoin::assured_memory(&self.context)
                && held + block * self.context.workers > self.context.budget.limit() / 3 * 2)
    }

    /// Joins what is in memory where that is worth it, and otherwise starts a flush.
    pub(super) fn relieve_pressure(&mut self) {
        if !self.is_under_pressure()
            || self.any_busy()
            || self.regions.iter().any(|r| self.is_behind(r))
        {
            return;
        }
        let held = Both::from_fn(|side| self.stores[side].memory_bytes);
        // Rows that only probe are cheaper to join and drop than to spill, if they are many.
        let drains = |&side: &Side| {
            self.is_last_round(side)
                && !self.stores[side].spilled
                && held[side] > 0
                && held[side] as u64 * 4 >= self.stores[side.other()].bytes
        };
        let last_chance = !self.round_policy.spilled && matches!(self.mode, Mode::Filling);
        let ends = Both::from_fn(|side| self.stores[side].end());
        let favours = !self.round_policy.spilled && self.has_favourite_values();
        if (last_chance || favours || Side::BOTH.iter().any(drains))
            && self.regions.iter().any(|r| r.seen != ends)
        {
            self.mode = Mode::CatchingUp(ends);
            return;
        }
        if favours {
            let chunks = Both::from_fn(|side| self.stores[side].hand_over());
            self.round_policy.spilled = true;
            return self.residents.insert(Residents::new(chunks, self.bits)).start_eviction(false);
        }
        if let Some(residents) = &mut self.residents {
            // Residents may have two thirds of the memory. A round costs as much as all of them.
            let evicts = residents.bytes() > 2 * held.iter().sum::<usize>();
            if (evicts || residents.new_share() > 0.125) && residents.start_round(&self.context) {
                return;
            }
            if evicts {
                return residents.start_eviction(false);
            }
        }
        let larger = self.round_policy.smaller().other();
        let side = if held[larger] > 0 && held[larger] * 4 >= held[larger.other()] {
            larger
        } else {
            larger.other()
        };
        let chunks = self.stores[side].chunks().cloned().collect();
        let workers = self.context.workers;
        debug_assert!(!self.any_busy(), "a round is reading the chunks");
        self.mode = Mode::Flushing(Flushing::new(side, chunks, ends[side], self.bits, workers));
    }

    /// Whether, at the first flush, to keep some values in memory rather than the smaller input.
    fn has_favourite_values(&self) -> bool {
        let smaller = self.round_policy.smaller();
        let bytes =
            self.stores[smaller].bytes as f64 * self.round_policy.growth(smaller).unwrap_or(4.0);
        let chunks = Side::BOTH.map(|side| self.stores[side].chunks().map(move |c| (side, c)));
        self.ended == Both([0; 2])
            && bytes > self.context.budget.limit() as f64 / 2.0
            && Survey::new(chunks.into_iter().flatten().collect()).has_favourites()
    }

    /// Work on the residents, or the wait for such work to end.
    pub(super) fn resident_assignment(&mut self, stalled: bool) -> Option<Assignment> {
        let closing = self.is_closing();
        let busy = self.any_busy();
        let residents = self.residents.as_mut()?;
        if (stalled || closing) && !residents.is_busy() {
            let joining = residents.start_round(&self.context);
            if closing && !joining && !busy {
                residents.start_eviction(true);
            }
        }
        let share = residents
            .next_share()
            .map(|operands| Assignment::Round(Round::Residents, Both(operands.0.map(Into::into))));
        let job = share.or_else(|| residents.next_eviction().map(Assignment::Evict));
        job.or((closing || residents.is_evicting()).then_some(Assignment::Wait(Progress::Blocked)))
    }
}
