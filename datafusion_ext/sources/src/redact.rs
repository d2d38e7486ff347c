//! Takes secrets out of text that a user will see.

/// `text` without the user names, passwords and query strings of the URLs in it.
///
/// ```
/// let message = "cannot read https://ada:s3cret@example.org/t.csv?token=abc today";
/// assert_eq!(earlyjoin_sources::redact(message), "cannot read https://example.org/t.csv today");
/// ```
pub fn redact(text: &str) -> String {
    let mut shown = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("://") {
        let (url, following) =
            after.split_at(after.find(char::is_whitespace).unwrap_or(after.len()));
        // Quotes and brackets round a URL are no part of it.
        let bare = url.trim_end_matches(['\'', '"', ')', ':', ',', ';']);
        let is_http =
            before.rsplit(|c: char| !c.is_ascii_alphabetic()).next().is_some_and(|scheme| {
                scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https")
            });
        let public = without_user(bare);
        // Elsewhere `?` is part of a glob, unless a value follows.
        let query = public.find(['?', '#']).filter(|&at| is_http || public[at..].contains('='));
        shown.extend([before, "://", &public[..query.unwrap_or(public.len())], &url[bare.len()..]]);
        rest = following;
    }
    shown + rest
}

/// `url` starts after the scheme. People do not escape the `/`, `?` and `@` in their passwords.
fn without_user(url: &str) -> &str {
    let authority = url.split(['/', '?', '#']).next().unwrap_or_default();
    let host = authority.rsplit('@').next().unwrap_or_default();
    let ends_in_port = |(_, port): (&str, &str)| port.parse::<u16>().is_ok() || port.ends_with(']');
    match host.rsplit_once(':').is_none_or(ends_in_port) {
        true => &url[authority.len() - host.len()..],
        false => url.rsplit('@').next().unwrap_or_default(),
    }
}

#[cfg(test)]
mod tests {
    use super::redact;

    #[test]
    fn only_the_secrets_go() {
        for (text, shown) in [
            ("(http://u:p@h:80/a?s=1): no", "(http://h:80/a): no"),
            ("'HTTPS://token@h/a#key' or s3://id:se/c+ret@b/k", "'HTTPS://h/a' or s3://b/k"),
            ("http://u:p@ss@h/a?to=a@b", "http://h/a"),
            ("http://u:p?x@h/a", "http://h/a"),
            ("https://h/@scope/a.csv", "https://h/@scope/a.csv"),
            ("http://[::1]/a@b s3://b/part-?.csv", "http://[::1]/a@b s3://b/part-?.csv"),
            ("a:b@c/d?e=f", "a:b@c/d?e=f"),
        ] {
            assert_eq!(redact(text), shown);
        }
    }
}
