//! The settings that every builder has.

/// Builder methods for a struct with a field `resources`.
macro_rules! resource_settings {
    () => {
        /// The most memory to hold, at least 64 KiB. By default there is no limit.
        pub fn memory_limit(self, bytes: usize) -> Self {
            self.memory_pool(std::sync::Arc::new($crate::memory::FixedPool(Some(bytes))))
        }

        /// Takes memory from a shared pool, in place of a [limit](Self::memory_limit).
        pub fn memory_pool(mut self, pool: std::sync::Arc<dyn $crate::MemoryPool>) -> Self {
            self.resources.pool = pool;
            self
        }

        /// The folder for spill files. The default is the system's temporary folder.
        pub fn spill_dir(self, folder: impl Into<std::path::PathBuf>) -> Self {
            self.spill_store(std::sync::Arc::new($crate::spill::Folder(folder.into())))
        }

        /// Takes spill files from `store`, in place of a [folder](Self::spill_dir).
        pub fn spill_store(mut self, store: std::sync::Arc<dyn $crate::SpillStore>) -> Self {
            self.resources.store = store;
            self
        }

        /// The most rows in an output batch. The default is 8,192.
        pub fn batch_rows(mut self, rows: usize) -> Self {
            self.resources.limits.rows = rows;
            self
        }

        /// The most bytes of values in an output batch, unless it has one row. The default is
        /// 4 MiB, and less under a tight memory limit.
        pub fn batch_bytes(mut self, bytes: usize) -> Self {
            self.resources.limits.bytes = bytes;
            self
        }

        /// Whether failures that have facts, such as a column or a limit, come as
        /// [`Error::Detailed`](crate::Error::Detailed). By default they have only their text.
        pub fn detailed_errors(mut self, detailed: bool) -> Self {
            use $crate::error::ErrorStyle;
            self.resources.errors = if detailed { ErrorStyle::Detailed } else { ErrorStyle::Plain };
            self
        }

        /// Starts the workers of a stream through the host's own function, which may trace them.
        #[doc(hidden)]
        pub fn spawner(mut self, spawner: $crate::operator::Spawner) -> Self {
            self.resources.spawner = spawner;
            self
        }
    };
}

pub(super) use resource_settings;
