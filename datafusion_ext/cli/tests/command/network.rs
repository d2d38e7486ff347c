//! Tables over HTTP and S3, from servers that the tests run on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;

use crate::fixture::*;

/// Serves `root` with range requests, slowly. Under `/cut/`, reads from the start of a file break off.
fn throttled_server(root: PathBuf) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for connection in listener.incoming().flatten() {
            let root = root.clone();
            std::thread::spawn(move || respond(connection, &root));
        }
    });
    url
}

fn respond(mut connection: TcpStream, root: &Path) -> std::io::Result<()> {
    let request: Vec<_> = BufReader::new(&connection)
        .lines()
        .map_while(Result::ok)
        .take_while(|line| !line.is_empty())
        .collect();
    let [method, path, ..] = request[0].split(' ').collect::<Vec<_>>()[..] else { return Ok(()) };
    let Ok(file) =
        std::fs::read(root.join(path.trim_start_matches("/cut").trim_start_matches('/')))
    else {
        return write!(
            connection,
            "HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
        );
    };
    let range = request.iter().find_map(|line| line.strip_prefix("range: bytes=")?.split_once('-'));
    let (start, end) = range
        .map_or((0, file.len() - 1), |(start, end)| (start.parse().unwrap(), end.parse().unwrap()));
    let status = if range.is_some() { "206 Partial Content" } else { "200 OK" };
    let (len, size) = (end + 1 - start, file.len());
    write!(
        connection,
        "HTTP/1.1 {status}\r\nContent-Length: {len}\r\nContent-Range: bytes {start}-{end}/{size}\r\nConnection: close\r\n\r\n"
    )?;
    let sent = if method == "HEAD" {
        0
    } else if path.starts_with("/cut") && start < 100 {
        len / 2
    } else {
        len
    };
    for chunk in file[start..start + sent].chunks(32 << 10) {
        connection.write_all(chunk)?;
        std::thread::sleep(Duration::from_millis(4));
    }
    Ok(())
}

#[test]
fn http() {
    let folder = Folder::new(60_000);
    std::fs::write(folder.path("r.arrows"), ipc_stream(&rows(0..60_000))).unwrap();
    let url = throttled_server(folder.path(""));
    for name in ["r.parquet", "r.arrows"] {
        let options = format!("--table s={url}/s.parquet --format csv --memory-limit 2M");
        assert_eq!(
            success(folder.run(&format!("{url}/{name}"), &options, COUNT)),
            counted(30_000..60_000)
        );
    }
    for path in ["gone.parquet", "cut/r.parquet", "cut/r.arrows"] {
        let url = format!("{url}/{path}");
        assert_fails(folder.run(&url, "--format none", JOIN), &[&url]);
    }
}

#[test]
fn s3() {
    let folder = Folder::new(10_000);
    folder.parquet("store/bucket/r.parquet", &rows(0..10_000));
    folder.parquet("store/bucket/parts/a.parquet", &rows(0..7000));
    folder.parquet("store/bucket/parts/b.parquet", &rows(7000..10_000));
    let mut service =
        s3s::service::S3ServiceBuilder::new(s3s_fs::FileSystem::new(folder.path("store")).unwrap());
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

    let run = |url: &str, secret: &str| {
        let variables = [
            ("AWS_ENDPOINT_URL", endpoint.as_str()),
            ("AWS_ACCESS_KEY_ID", "reader"),
            ("AWS_SECRET_ACCESS_KEY", secret),
        ];
        folder.command(url, "--format csv", COUNT).envs(variables).output().unwrap()
    };
    for url in ["s3://bucket/r.parquet", "s3://bucket/parts/", "s3://bucket/parts/*.parquet"] {
        assert_eq!(success(run(url, "secret")), counted(5000..10_000), "{url}");
    }
    assert_fails(run("s3://bucket/r.parquet", "wrong"), &["s3://bucket/r.parquet", "403"]);
    assert_fails(run("s3://bucket/gone.parquet", "secret"), &["s3://bucket/gone.parquet"]);
}
