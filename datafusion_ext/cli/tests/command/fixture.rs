//! A folder to work in, files to join, and a way to run the command there.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterProperties;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;

pub const JOIN: &str = "SELECT r.k, s.text FROM r JOIN s ON r.k = s.k";
pub const COUNT: &str = "SELECT count(*) AS n, sum(r.k) AS total FROM r JOIN s ON r.k = s.k";

/// Columns `k` and `text`.
pub fn rows(keys: std::ops::Range<i64>) -> RecordBatch {
    let text = StringArray::from_iter_values(keys.clone().map(|key| format!("row {key}")));
    RecordBatch::try_from_iter([
        ("k", Arc::new(Int64Array::from_iter_values(keys)) as ArrayRef),
        ("text", Arc::new(text)),
    ])
    .unwrap()
}

pub fn ipc_stream(batch: &RecordBatch) -> Vec<u8> {
    let mut writer = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

/// What [`COUNT`] prints as CSV when the keys that match are `keys`.
pub fn counted(keys: std::ops::Range<i64>) -> String {
    format!("n,total\n{},{}\n", keys.clone().count(), keys.sum::<i64>())
}

pub struct Folder(tempfile::TempDir);

impl Folder {
    /// With `r.parquet` and `s.parquet`, which share half of their keys, and a folder `spill`.
    pub fn new(keys: i64) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.parquet("r.parquet", &rows(0..keys));
        folder.parquet("s.parquet", &rows(keys / 2..keys * 3 / 2));
        std::fs::create_dir(folder.path("spill")).unwrap();
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), bytes).unwrap();
    }

    pub fn parquet(&self, name: &str, batch: &RecordBatch) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        let properties =
            WriterProperties::builder().set_max_row_group_row_count(Some(5000)).build();
        let mut writer = ArrowWriter::try_new(
            File::create(self.path(name)).unwrap(),
            batch.schema(),
            Some(properties),
        )
        .unwrap();
        writer.write(batch).unwrap();
        writer.close().unwrap();
    }

    /// The query over `r` at `path` and `s.parquet`, with `options` split at spaces.
    pub fn command(&self, path: &str, options: &str, sql: &str) -> Command {
        self.subcommand("query", path, options, sql)
    }

    /// The command without arguments.
    pub fn bare(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_earlyjoin"));
        command
            .current_dir(self.0.path())
            .env_clear()
            // No test may find the credentials of the machine that it runs on, or ask for them.
            .env("HOME", self.0.path())
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    pub fn subcommand(&self, name: &str, path: &str, options: &str, sql: &str) -> Command {
        let mut command = self.bare();
        command.args([name, "--table", &format!("r={path}")]);
        if !options.contains("s=") {
            command.args(["--table", "s=s.parquet"]);
        }
        command.args(options.split_whitespace()).arg(sql);
        command
    }

    pub fn run(&self, path: &str, options: &str, sql: &str) -> Output {
        self.command(path, options, sql).output().unwrap()
    }

    /// What the query prints, as CSV unless `options` name a format.
    #[track_caller]
    pub fn csv(&self, path: &str, options: &str, sql: &str) -> String {
        let format = if options.contains("--format") { "" } else { "--format csv" };
        success(self.run(path, &format!("{format} {options}"), sql))
    }

    /// The query with `bytes` on standard input as `r`.
    pub fn pipe(&self, bytes: &[u8], options: &str, sql: &str) -> Output {
        let mut child = self.command("-", options, sql).stdin(Stdio::piped()).spawn().unwrap();
        let mut input = child.stdin.take().unwrap();
        std::thread::scope(|scope| {
            // A command that fails does not read to the end.
            scope.spawn(move || drop(input.write_all(bytes)));
            child.wait_with_output().unwrap()
        })
    }

    #[track_caller]
    pub fn assert_no_spill_is_left(&self) {
        assert_eq!(self.path("spill").read_dir().unwrap().count(), 0);
    }
}

/// An S3 server on loopback, which takes the key `reader` with the secret `secret`.
pub struct S3 {
    pub endpoint: String,
    _runtime: tokio::runtime::Runtime,
}

impl S3 {
    /// Each folder in `root` is a bucket.
    pub fn serve(folder: &Folder, root: &str) -> Self {
        let mut service = s3s::service::S3ServiceBuilder::new(
            s3s_fs::FileSystem::new(folder.path(root)).unwrap(),
        );
        service.set_auth(s3s::auth::SimpleAuth::from_single("reader", "secret"));
        let (service, runtime) = (service.build(), tokio::runtime::Runtime::new().unwrap());
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let service = service.clone();
                tokio::spawn(async move {
                    Builder::new(TokioExecutor::new())
                        .serve_connection(TokioIo::new(socket), service)
                        .await
                });
            }
        });
        Self { endpoint, _runtime: runtime }
    }

    pub fn sign<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command
            .env("AWS_ENDPOINT_URL", &self.endpoint)
            .env("AWS_ACCESS_KEY_ID", "reader")
            .env("AWS_SECRET_ACCESS_KEY", "secret")
    }
}

#[track_caller]
pub fn success(output: Output) -> String {
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn assert_fails(output: Output, parts: &[&str]) {
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{message}");
    assert!(
        message.starts_with("error: ") && message.len() < 700 && !message.contains("panicked"),
        "{message}"
    );
    assert!(parts.iter().all(|part| message.contains(part)), "{parts:?} should be in: {message}");
}
