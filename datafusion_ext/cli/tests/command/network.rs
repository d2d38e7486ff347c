//! Tables over HTTP and S3, from servers that the tests run on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Output;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::fixture::*;

/// The lines of a request.
pub struct Request(Vec<String>);

impl Request {
    pub fn target(&self) -> &str {
        self.0[0].split(' ').nth(1).unwrap()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.0.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    /// The response with the asked range of `file`, as a server of stored files gives it.
    pub fn answer(&self, file: &[u8], tag: &str) -> Vec<u8> {
        let range =
            self.header("range").and_then(|range| range.strip_prefix("bytes=")?.split_once('-'));
        let size = file.len();
        let (start, end) = match range {
            None => (0, size - 1),
            Some(("", last)) => (size.saturating_sub(last.parse().unwrap()), size - 1),
            Some((first, last)) => (first.parse().unwrap(), (size - 1).min(last.parse().unwrap())),
        };
        let headers = format!(
            "Content-Length: {}\r\nContent-Range: bytes {start}-{end}/{size}\r\nETag: \"{tag}\"\r\n\
             Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT\r\n",
            end + 1 - start
        );
        let body = if self.0[0].starts_with("HEAD") { &[][..] } else { &file[start..=end] };
        response(if range.is_some() { 206 } else { 200 }, &headers, body)
    }
}

/// Without a length among its `headers`, it ends when the connection does.
fn response(status: u16, headers: &str, body: &[u8]) -> Vec<u8> {
    [format!("HTTP/1.1 {status} X\r\n{headers}Connection: close\r\n\r\n").as_bytes(), body].concat()
}

/// Sends what `respond` gives, slowly, and returns the server's URL.
pub fn serve(respond: impl Fn(&Request) -> Vec<u8> + Send + Sync + 'static) -> String {
    let (listener, respond) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(respond));
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut connection in listener.incoming().flatten() {
            let respond = Arc::clone(&respond);
            std::thread::spawn(move || {
                let lines = BufReader::new(&connection).lines().map_while(Result::ok);
                let request = Request(lines.take_while(|line| !line.is_empty()).collect());
                respond(&request).chunks(32 << 10).try_for_each(|chunk| {
                    std::thread::sleep(Duration::from_millis(2));
                    connection.write_all(chunk)
                })
            });
        }
    });
    url
}

const NAMES: [&str; 3] = ["r.parquet", "r.arrows", "r.csv"];

/// A folder with `r` in three formats, and a function that reads the one that a request names.
fn files(keys: i64) -> (Folder, impl Fn(&Request) -> Vec<u8> + Clone + Send + Sync + 'static) {
    let folder = Folder::new(keys);
    folder.write("r.arrows", ipc_stream(&rows(0..keys)));
    folder.write("r.csv", (0..keys).fold("k\n".to_owned(), |text, key| text + &format!("{key}\n")));
    let root = folder.path("");
    (folder, move |request| {
        let name = NAMES.into_iter().find(|name| request.target().contains(name));
        std::fs::read(root.join(name.unwrap_or("s.parquet"))).unwrap()
    })
}

/// The query over `name` through `url`, once as HTTP and once as a public bucket.
fn both_ways(folder: &Folder, url: &str, name: &str) -> [Output; 2] {
    [format!("{url}/{name}"), format!("s3://bucket/{name}")].map(|path| {
        folder.command(&path, "--format csv", COUNT).env("AWS_ENDPOINT_URL", url).output().unwrap()
    })
}

#[test]
fn responses_that_break_off_are_taken_up_again() {
    let (folder, read) = files(30_000);
    let url = serve(move |request| {
        let mut bytes = request.answer(&read(request), "1");
        bytes.truncate(100_000);
        bytes
    });
    for name in NAMES {
        for output in both_ways(&folder, &url, name) {
            assert_eq!(success(output), counted(15_000..30_000), "{name}");
        }
    }
}

#[test]
fn text_and_streams_need_neither_head_a_length_nor_ranges() {
    let (folder, read) = files(1000);
    let url = serve(move |request| match request.target() {
        _ if !request.0[0].starts_with("GET") => response(405, "", b""),
        "/cut/r.csv" => response(200, "Content-Length: 99999\r\n", &read(request)),
        "/gone" => response(404, "", b""),
        _ => response(200, "", &read(request)),
    });
    for name in ["r.csv", "r.arrows", "export?name=r.csv", "export?name=r.arrows"] {
        assert_eq!(folder.csv(&format!("{url}/{name}"), "", COUNT), counted(500..1000), "{name}");
    }
    for (name, cause) in
        [("r.parquet", "range requests"), ("cut/r.csv", "cut short"), ("gone", "404")]
    {
        let url = format!("{url}/{name}");
        assert_fails(folder.run(&url, "", JOIN), &[&url, cause]);
    }
}

#[test]
fn a_url_is_sent_as_it_is_and_its_secrets_are_never_shown() {
    let (folder, read) = files(100);
    let url = serve(move |request| {
        let is_signed = request.target().starts_with("/a%2Fb/get?sig=hush%2B1&name=");
        // This is `ada:hush`.
        match is_signed && request.header("authorization") == Some("Basic YWRhOmh1c2g=") {
            true => request.answer(&read(request), "1"),
            false => response(403, "", request.0.join("\n").as_bytes()),
        }
    });
    let signed = |path| format!("{}/{path}?sig=hush%2B1&name=", url.replace("//", "//ada:hush@"));
    let (good, bad) = (signed("a%2Fb/get"), signed("a/b/get"));
    let options = format!("--table s={good}s.parquet --report /dev/stdout --format csv");
    for name in NAMES {
        let path = format!("{good}{name}");
        assert!(
            success(folder.run(&path, &options, COUNT)).starts_with(&counted(50..100)),
            "{name}"
        );
        let plan = success(folder.run(&path, &options, &format!("EXPLAIN ANALYZE VERBOSE {JOIN}")));
        assert!(plan.contains("get") && !plan.contains("hush"), "{plan}");
    }
    let closed = "http://ada:hush@127.0.0.1:99999/r.csv?hush";
    for (path, options) in
        [(&*bad, ""), (closed, ""), ("r.csv", &*format!("--table {bad}")), ("r.csv", &good)]
    {
        let message = String::from_utf8(folder.run(path, options, JOIN).stderr).unwrap();
        assert!(message.starts_with("error") && !message.contains("hush"), "{message}");
    }
}

#[test]
fn the_footer_comes_with_the_first_response_if_the_server_allows_it() {
    let (folder, read) = files(100);
    let requests = Arc::new(AtomicUsize::new(0));
    let counted_requests = Arc::clone(&requests);
    let url = serve(move |request| {
        counted_requests.fetch_add(1, Relaxed);
        let is_suffix = request.header("range").unwrap().starts_with("bytes=-");
        match request.target().split('/').nth(1).unwrap().parse() {
            Ok(status) if is_suffix => response(status, "", &read(request)),
            _ => request.answer(&read(request), "1"),
        }
    });
    success(folder.run(&format!("{url}/r.parquet"), "", "DESCRIBE r"));
    assert_eq!(requests.load(Relaxed), 1);
    for status in [200, 206, 400, 416, 501] {
        assert_eq!(folder.csv(&format!("{url}/{status}/r.parquet"), "", COUNT), counted(50..100));
    }
}

#[test]
fn the_report_counts_the_requests_of_a_remote_scan_with_or_without_a_join() {
    let (folder, read) = files(1000);
    let url = serve(move |request| request.answer(&read(request), "1")) + "/r.parquet";
    for sql in [JOIN, "SELECT sum(k) FROM r"] {
        let report = success(folder.run(&url, "--format none --report /dev/stdout", sql));
        let report: serde_json::Value = serde_json::from_str(&report).unwrap();
        let scan = &report["remote_scans"][0];
        assert_eq!(scan["source"], url);
        assert!(scan["requests"].as_u64() > Some(0) && scan["bytes"].as_u64() > Some(0), "{scan}");
    }
}

#[test]
fn a_busy_store_is_waited_for() {
    let (folder, read) = files(100);
    let first = std::sync::Mutex::new(std::collections::HashMap::new());
    let url = serve(move |request| {
        let began =
            *first.lock().unwrap().entry(request.target().to_owned()).or_insert_with(Instant::now);
        match began.elapsed() < Duration::from_secs(3) {
            true => response(503, "", b"<Code>SlowDown</Code>"),
            false => request.answer(&read(request), "1"),
        }
    });
    for output in both_ways(&folder, &url, "r.parquet") {
        assert_eq!(success(output), counted(50..100));
    }
}

#[test]
fn an_object_that_is_replaced_between_two_reads_is_an_error() {
    let (folder, read) = files(100);
    let requests = AtomicUsize::new(0);
    let url = serve(move |request| {
        request.answer(&read(request), &requests.fetch_add(1, Relaxed).to_string())
    });
    for name in NAMES {
        for output in both_ways(&folder, &url, name) {
            assert_fails(output, &[name, "replaced"]);
        }
    }
}

#[test]
fn s3() {
    let folder = Folder::new(10_000);
    folder.parquet("store/bucket/r.parquet", &rows(0..10_000));
    folder.parquet("store/bucket/parts/a.parquet", &rows(0..7000));
    folder.parquet("store/bucket/parts/b.parquet", &rows(7000..10_000));
    let s3 = S3::serve(&folder, "store");
    let run = |url: &str, secret: &str| {
        let mut command = folder.command(url, "--format csv", COUNT);
        s3.sign(&mut command).env("AWS_SECRET_ACCESS_KEY", secret).output().unwrap()
    };
    for url in [
        "s3://bucket/r.parquet",
        "s3://bucket/parts/",
        "s3://bucket/parts",
        "s3://bucket/parts/?.parquet",
    ] {
        assert_eq!(success(run(url, "secret")), counted(5000..10_000), "{url}");
    }
    assert_fails(run("s3://bucket/r.parquet", "wrong"), &["s3://bucket/r.parquet", "403"]);
    assert_fails(run("s3://bucket/gone.parquet", "secret"), &["s3://bucket/gone.parquet"]);
}

#[test]
fn buckets_with_the_same_keys_are_told_apart() {
    let folder = Folder::new(1);
    folder.parquet("store/old/t/0.parquet", &rows(10..20));
    folder.parquet("store/new/t/0.parquet", &rows(15..25));
    folder.parquet("store/new/t/1.parquet", &rows(10..11));
    let s3 = S3::serve(&folder, "store");
    let sql = "SELECT (SELECT max(k) FROM r) AS a, (SELECT max(k) FROM s) AS b, count(*) AS n FROM r JOIN s USING (k)";
    let mut command = folder.command("s3://old/t/", "--table s=s3://new/t/ --format csv", sql);
    assert_eq!(success(s3.sign(&mut command).output().unwrap()), "a,b,n\n19,24,6\n");
}

#[test]
fn a_profile_gives_the_keys_and_the_endpoint() {
    let folder = Folder::new(100);
    folder.parquet("store/bucket/r.parquet", &rows(0..100));
    let endpoint = &S3::serve(&folder, "store");
    let url = &endpoint.endpoint;
    folder.write(".aws/credentials", "[default]\naws_access_key_id=other\naws_secret_access_key=wrong\n\n[work]\naws_access_key_id = reader\naws_secret_access_key = secret\n");
    folder.write(".aws/config", format!("[default]\nendpoint_url={url}\n[profile work]\ns3 =\n  endpoint_url = x\nendpoint_url = {url}\n[profile sso]\nsso_session = a\n"));
    let run = |profile| {
        folder
            .command("s3://bucket/r.parquet", "--format csv", COUNT)
            .env("AWS_PROFILE", profile)
            .output()
            .unwrap()
    };
    assert_eq!(success(run("work")), counted(50..100));
    assert_fails(run(""), &["403"]);
    assert_fails(run("sso"), &["export-credentials"]);
    assert_fails(run("gone"), &["no AWS profile called 'gone'"]);
}

#[test]
fn each_bucket_is_asked_in_its_own_region_and_refusals_show_no_token() {
    let (folder, read) = files(100);
    let url = serve(move |request| {
        let region = request.target().split(['/', '?']).nth(1).unwrap();
        match request.header("authorization") {
            None => response(403, "", b""),
            _ if region == "closed" => {
                response(403, "", format!("<Code>AccessDenied</Code>{:?}", request.0).as_bytes())
            }
            Some(signature) if signature.contains(&format!("/{region}/s3/")) => {
                request.answer(&read(request), "1")
            }
            Some(_) => response(301, &format!("x-amz-bucket-region: {region}\r\n"), b""),
        }
    });
    let run = |path, keys: usize| {
        let variables = [
            ("AWS_ACCESS_KEY_ID", "a"),
            ("AWS_SECRET_ACCESS_KEY", "b"),
            ("AWS_SESSION_TOKEN", "hush"),
        ];
        let mut command =
            folder.command(path, "--table s=s3://ap-south-1/s.parquet --format csv", COUNT);
        command
            .env("AWS_ENDPOINT_URL", &url)
            .envs(variables.into_iter().take(keys))
            .output()
            .unwrap()
    };
    assert_eq!(success(run("s3://eu-west-1/r.csv", 3)), counted(50..100));
    assert_fails(run("s3://eu-west-1/r.csv", 0), &["403", "AWS_PROFILE"]);
    let refused = run("s3://closed/folder/", 3);
    assert!(!String::from_utf8_lossy(&refused.stderr).contains("hush"));
    assert_fails(refused, &["403", "AccessDenied"]);
}
