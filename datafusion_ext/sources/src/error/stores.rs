//! Puts the errors of object stores in a user's terms.

/// The text of the first XML element called `name`.
pub(crate) fn element<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    Some(text.split_once(&format!("<{name}>"))?.1.split_once('<')?.0)
}

/// The message of a store, without the body of the response. That of S3 repeats the request, with
/// its key id, its signature and its session token.
pub(super) fn describe(error: &object_store::Error) -> String {
    let text = error.to_string();
    let Some((_, answer)) = text.split_once("non-2xx status code: ") else { return text };
    let status = answer.split(':').next().unwrap_or_default();
    match element(answer, "Code") {
        Some(code) => format!("the store answered {status} ({code})"),
        None => format!("the store answered {status}"),
    }
}
