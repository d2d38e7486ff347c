//! Reads which modules the files of a crate import, from the paths in their source.

use std::fs;
use std::path::Path;

pub type Module = Vec<String>;

pub fn module(path: &str) -> Module {
    path.split("::").map(String::from).collect()
}

/// Each file below `folder` as its module and its code, without comments and unit tests.
pub fn sources(folder: &Path, parent: &Module) -> Vec<(Module, String)> {
    let mut all = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        let mut own = parent.clone();
        own.extend((!["mod", "lib"].contains(&name)).then(|| name.to_string()));
        if path.is_dir() {
            all.extend(sources(&path, &own));
        } else if name != "tests" {
            let text = fs::read_to_string(&path).unwrap();
            let lines = text.lines().take_while(|line| !line.starts_with("mod tests {"));
            let code: Vec<_> = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
            all.push((own, code.join("\n")));
        }
    }
    all
}

/// Takes one path from the front of `text`, and returns it with any braces multiplied out.
fn take_paths(text: &mut &str) -> Vec<Module> {
    *text = text.trim_start();
    if let Some(rest) = text.strip_prefix('{') {
        let mut paths = Vec::new();
        *text = rest;
        loop {
            paths.extend(take_paths(text));
            let end = text.find([',', '}']).unwrap();
            let closed = text[end..].starts_with('}');
            *text = &text[end + 1..];
            if closed {
                return paths;
            }
        }
    }
    let end = text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len());
    let (head, rest) = text.split_at(end);
    *text = rest.strip_prefix("::").unwrap_or(rest);
    let tails = if rest.starts_with("::") { take_paths(text) } else { vec![Vec::new()] };
    let prefixed = |tail: Module| [module(head), tail].concat();
    tails.into_iter().filter(|_| !head.is_empty()).map(prefixed).collect()
}

/// The paths from the crate's root that `code` names, when it is the module `own`.
pub fn imports(own: &Module, code: &str) -> Vec<Module> {
    let starts = code.match_indices("crate::").chain(code.match_indices("super::"));
    let starts = starts.filter(|(at, _)| !code[..*at].ends_with("::"));
    let resolve = |path: Module| {
        path.into_iter().fold(own.clone(), |mut whole, part| {
            match part.as_str() {
                "crate" => whole.clear(),
                "super" => drop(whole.pop()),
                _ => whole.push(part),
            }
            whole
        })
    };
    starts.flat_map(|(at, _)| take_paths(&mut &code[at..])).map(resolve).collect()
}
