//! Drives a join by hand, as an operator of a dataflow engine would.

use earlyjoin::arrow::{array::record_batch, datatypes as arrow_schema};
use earlyjoin::{Join, JoinType, PushJoin, Result, Side, Step};

fn drain(join: &mut PushJoin, after: &str) -> Result<()> {
    loop {
        match join.step()? {
            Step::Output(batch) => println!("after {after}: {} row(s)", batch.num_rows()),
            Step::Input(_) | Step::Done => return Ok(()),
            _ => {}
        }
    }
}

fn main() -> Result<()> {
    let users = record_batch!(("id", Int64, [1, 2, 3]), ("name", Utf8, ["Ada", "Bo", "Cy"]))?;
    let visits = record_batch!(("user", Int64, [2, 2]))?;
    let join = Join::builder(users.schema(), visits.schema()).on(0, 0).join_type(JoinType::Left);
    let mut join = join.memory_limit(16 << 20).build()?.start()?;

    join.push(Side::Left, users)?;
    join.push(Side::Right, visits)?;
    join.stall();
    drain(&mut join, "one batch of each input")?;

    // The users without a visit are certain now, although more users may come.
    join.end(Side::Right);
    drain(&mut join, "the last visit")?;

    join.end(Side::Left);
    drain(&mut join, "the last user")
}
