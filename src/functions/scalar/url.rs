//! URLs, taken apart as `java.net.URI` does it: nothing is decoded or normalized.

use std::net::{Ipv4Addr, Ipv6Addr};

use datafusion_spark::function::url;

use super::text::texts;
use crate::err;
use crate::error::Result;
use crate::functions::Typed;
use crate::functions::args::Args;
use crate::functions::registry::{Definition, Scalar, define};
use crate::types::STRING;

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("url_encode", 1..=1, |a| texts(a)?.library(url::url_encode(), STRING)),
    define("url_decode", 1..=1, decode),
    define("try_url_decode", 1..=1, |a| decode(a.lenient())),
    define("parse_url", 2..=3, parse),
    define("try_parse_url", 2..=3, |a| parse(a.lenient())),
];

fn has_whole_escapes(text: &str) -> bool {
    let is_escape =
        |rest: &str| rest.as_bytes().first_chunk::<2>().is_some_and(|it| it.iter().all(u8::is_ascii_hexdigit));
    text.split('%').skip(1).all(is_escape)
}

fn decode(args: Args) -> Result<Typed> {
    texts(args)?.try_rows(STRING, |row| match has_whole_escapes(row.text(0)) {
        true => {
            Ok(percent_encoding::percent_decode_str(&row.text(0).replace('+', " ")).decode_utf8_lossy().into_owned())
        }
        false => Err(err!(InvalidTextRepresentation, "in a URL, % must be followed by two hexadecimal digits")),
    })
}

fn parse(args: Args) -> Result<Typed> {
    texts(args)?.try_rows(STRING, |row| {
        let Some(url) = Url::parse(row.text(0)) else {
            return Err(
                err!(InvalidTextRepresentation, "the text is not a valid URL").hint("Use try_parse_url to get NULL.")
            );
        };
        let value = |query: &str| {
            query.split('&').find_map(|pair| pair.strip_prefix(row.text(2))?.strip_prefix('=')).map(str::to_owned)
        };
        let part = match row.text(1) {
            part if row.width() > 2 => return Ok(url.query.filter(|_| part == "QUERY").and_then(value)),
            "FILE" => {
                return Ok(url.path.map(|path| url.query.map_or(path.to_owned(), |query| format!("{path}?{query}"))));
            }
            "PROTOCOL" => url.scheme,
            "AUTHORITY" => url.authority,
            "USERINFO" => url.authority.and_then(server).and_then(|(user, _)| user),
            "HOST" => url.authority.and_then(server).map(|(_, host)| host),
            "PATH" => url.path,
            "QUERY" => url.query,
            "REF" => url.fragment,
            _ => None,
        };
        Ok(part.map(str::to_owned))
    })
}

#[derive(Default)]
struct Url<'a> {
    scheme: Option<&'a str>,
    authority: Option<&'a str>,
    path: Option<&'a str>,
    query: Option<&'a str>,
    fragment: Option<&'a str>,
}

impl<'a> Url<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let cut = |text: &'a str, mark| text.split_once(mark).map_or((text, None), |(rest, tail)| (rest, Some(tail)));
        let is_illegal = |c: char| c.is_control() || c.is_whitespace() || "\"<>\\^`{|}".contains(c);
        if text.contains(is_illegal) || !has_whole_escapes(text) || text.matches('#').count() > 1 {
            return None;
        }
        let (mut rest, fragment) = cut(text, '#');
        let mut url = Self { fragment, ..Self::default() };
        if let Some((scheme, after)) = rest.split_once(':').filter(|(scheme, _)| !scheme.contains(['/', '?'])) {
            let is_name = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
                && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c));
            (url.scheme, rest) = (Some((is_name && !after.is_empty()).then_some(scheme)?), after);
            if !rest.starts_with('/') {
                return Some(url);
            }
        }
        (rest, url.query) = cut(rest, '?');
        if let Some(after) = rest.strip_prefix("//") {
            let (authority, path) = after.split_at(after.find('/').unwrap_or(after.len()));
            let is_bare = after.is_empty() && url.query.is_none() && fragment.is_none();
            if is_bare || (authority.contains(['[', ']']) && server(authority).is_none()) {
                return None;
            }
            (url.authority, rest) = (Some(authority).filter(|it| !it.is_empty()), path);
        }
        (!rest.contains(['[', ']'])).then_some(Self { path: Some(rest), ..url })
    }
}

/// The user and the host, if the authority names a server.
fn server(authority: &str) -> Option<(Option<&str>, &str)> {
    let (user, rest) = authority.split_once('@').map_or((None, authority), |(user, rest)| (Some(user), rest));
    let (host, port) = rest.rsplit_once(':').filter(|(_, port)| !port.contains(']')).unwrap_or((rest, ""));
    let name = host.strip_suffix('.').unwrap_or(host);
    let is_label = |label: &str| {
        !label.is_empty()
            && label.trim_matches('-') == label
            && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
    };
    let is_host = match host.strip_prefix('[').and_then(|address| address.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None if name.rsplit_once('.').is_some_and(|(_, last)| last.starts_with(|c: char| c.is_ascii_digit())) => {
            host.parse::<Ipv4Addr>().is_ok()
        }
        None => name.split('.').all(is_label),
    };
    (is_host && port.bytes().all(|b| b.is_ascii_digit())).then_some((user, host))
}
