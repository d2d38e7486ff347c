//! A profile in the shared files of the AWS tools, `~/.aws/config` and `~/.aws/credentials`.

use std::collections::HashMap;
use std::path::PathBuf;

use crate::error::{Error, ErrorKind, Result};

#[derive(Default)]
pub(super) struct Profile {
    /// `None` for the default profile, which need not exist.
    name: Option<String>,
    settings: HashMap<String, String>,
}

pub(super) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

impl Profile {
    /// The profile that `AWS_PROFILE` names, or the default one.
    pub fn load() -> Self {
        let name = variable("AWS_PROFILE").or_else(|| variable("AWS_DEFAULT_PROFILE"));
        let read = |variable_name, file| {
            let usual = || Some(std::env::home_dir()?.join(".aws").join(file));
            let path = variable(variable_name).map(PathBuf::from).or_else(usual)?;
            std::fs::read_to_string(path).ok()
        };
        let mut settings = HashMap::new();
        let files = [("AWS_CONFIG_FILE", "config"), ("AWS_SHARED_CREDENTIALS_FILE", "credentials")];
        for text in files.into_iter().filter_map(|(variable, file)| read(variable, file)) {
            settings.extend(section(&text, name.as_deref().unwrap_or("default")));
        }
        Self { name, settings }
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.settings.get(key).map(String::as_str)
    }

    /// Whether its keys are what signs requests. Fails if the user has named a profile that we
    /// cannot follow, since any other identity would be the wrong one.
    pub fn has_keys(&self) -> Result<bool> {
        let indirect = ["role_arn", "sso_session", "sso_start_url", "credential_process"];
        let indirect = indirect.into_iter().find(|key| self.get(key).is_some());
        let has_keys = self.get("aws_access_key_id").is_some() && self.get("role_arn").is_none();
        match (&self.name, indirect) {
            (Some(name), _) if self.settings.is_empty() => Err(Error::new(
                ErrorKind::Usage,
                format!("there is no AWS profile called '{name}'"),
            )),
            (Some(name), Some(key)) if !has_keys => Err(Error::unsupported(format!(
                "the AWS profile '{name}' signs in through {key}; set its keys with \
                 eval \"$(aws configure export-credentials --format env)\""
            ))),
            _ => Ok(has_keys),
        }
    }
}

/// The settings under `[name]` or `[profile name]`, without those nested under another.
fn section(text: &str, name: &str) -> Vec<(String, String)> {
    let mut settings = Vec::new();
    let mut inside = false;
    let mut nested = false;
    for line in text.trim_start_matches('\u{feff}').lines() {
        let is_indented = line.starts_with([' ', '\t']);
        let line = line.trim();
        if let Some((title, _)) = line.strip_prefix('[').and_then(|line| line.split_once(']')) {
            inside = title.trim().strip_prefix("profile ").unwrap_or(title).trim() == name;
            nested = false;
        } else if let Some((key, value)) = line.split_once('=')
            && inside
            && !line.starts_with(['#', ';'])
            && !(nested && is_indented)
        {
            nested = value.trim().is_empty();
            settings.push((key.trim().to_ascii_lowercase(), value.trim().to_owned()));
        }
    }
    settings
}
