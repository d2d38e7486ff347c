//! Sets up DataFusion from the command line: memory, spill folder, partitions and our rule.

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::prelude::{SessionConfig, SessionContext};
use earlyjoin_datafusion::{Choice, EarlyJoinOptions, SessionStateBuilderExt};

use crate::args::{Resources, Tables};
use crate::failure::{Failure, Outcome};
use crate::{cleanup, tables};

/// How deep SQL may nest.
const NESTING: usize = 256;

pub fn runtime(resources: &Resources) -> Outcome<Arc<RuntimeEnv>> {
    let mut runtime = RuntimeEnvBuilder::new()
        .with_disk_manager_builder(disk(resources)?)
        .with_object_store_registry(Arc::new(tables::Stores::default()));
    if let Some(bytes) = resources.memory_limit {
        use_small_pages();
        runtime = runtime.with_memory_pool(Arc::new(FairSpillPool::new(bytes)));
    }
    Ok(runtime.build_arc()?)
}

/// A session with its tables, and their local files, which no output may replace.
pub async fn open(
    builder: SessionStateBuilder,
    tables: &Tables,
) -> Outcome<(SessionContext, Vec<PathBuf>)> {
    let context = SessionContext::new_with_state(builder.build());
    let sources = tables::register(&context, tables).await?;
    Ok((context, sources))
}

pub fn builder(resources: &Resources, algorithm: Choice) -> Outcome<SessionStateBuilder> {
    let (mut options, partitions) = (EarlyJoinOptions::default(), resources.partitions());
    options.algorithm = algorithm;
    let mut config =
        SessionConfig::new().with_target_partitions(partitions).with_option_extension(options);
    config.options_mut().set("datafusion.sql_parser.recursion_limit", &NESTING.to_string())?;
    let execution = &mut config.options_mut().execution;
    execution.listing_table_ignore_subdirectory = false;
    if let Some(bytes) = resources.memory_limit {
        // Each partition of a sort sets this much aside at once; the default would fill a small pool.
        execution.sort_spill_reservation_bytes =
            execution.sort_spill_reservation_bytes.min(bytes / 16 / partitions);
    }

    let state = SessionStateBuilder::new()
        .with_default_features()
        .with_config(config)
        .with_runtime_env(runtime(resources)?);
    Ok(if algorithm == Choice::Stock { state } else { state.with_earlyjoin() })
}

/// Spill files go to a private folder of their own, which [`cleanup`] removes.
fn disk(resources: &Resources) -> Outcome<DiskManagerBuilder> {
    let builder = DiskManagerBuilder::default().with_max_temp_directory_size(u64::MAX);
    if resources.memory_limit.is_none() && resources.spill_dir.is_none() {
        return Ok(builder.with_mode(DiskManagerMode::Disabled));
    }
    let parent = resources.spill_dir.clone().unwrap_or_else(std::env::temp_dir);
    let mut folder = tempfile::Builder::new();
    #[cfg(unix)]
    folder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    let unusable = |cause: std::io::Error| {
        Failure::during(
            format_args!("cannot write to the spill folder {}", parent.display()),
            cause.kind(),
        )
    };
    let folder = folder.prefix("earlyjoin-").tempdir_in(&parent).map_err(unusable)?.keep();
    cleanup::remove_at_exit(folder.clone());
    Ok(builder.with_mode(DiskManagerMode::Directories(vec![folder])))
}

/// Huge pages speed up a join that keeps growing. Under a limit memory is reused, so they gain
/// nothing, and the unused parts of the allocator's pages add about 50 MiB to the process.
fn use_small_pages() {
    #[cfg(target_os = "linux")]
    // SAFETY: this call takes no pointer, and only changes how the kernel backs our memory.
    unsafe {
        let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
        libc::prctl(libc::PR_SET_THP_DISABLE, on, unused, unused, unused);
    }
}
