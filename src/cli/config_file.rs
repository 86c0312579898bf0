//! `tarn serve --config FILE`. Each key stands for the flag of that name, unless a flag or a variable has given it.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Arg, Command};
use toml::Value;

/// The process's arguments, followed by those from the file that they name.
pub fn with_its_flags(command: &Command, mut arguments: Vec<OsString>) -> Result<Vec<OsString>, clap::Error> {
    // Flags that need each other may be split between the file and the command line.
    let given = command.clone().ignore_errors(true).try_get_matches_from(&arguments)?;
    let (Some(serve), Some(given)) = (command.find_subcommand("serve"), given.subcommand_matches("serve")) else {
        return Ok(arguments);
    };
    let Some(path) = given.get_one::<PathBuf>("config") else { return Ok(arguments) };
    let fault = |what: String| clap::Error::raw(ErrorKind::InvalidValue, format!("{}: {what}\n", path.display()));
    let bytes = std::fs::read(path).map_err(|error| fault(error.to_string()))?;
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    let flags =
        || serve.get_arguments().filter_map(|flag| Some((flag.get_long().filter(|name| *name != "config")?, flag)));
    for (key, value) in text.parse::<toml::Table>().map_err(|error| fault(error.to_string()))? {
        let spelt = key.replace('_', "-");
        let Some((name, flag)) = flags().find(|(name, _)| *name == spelt) else {
            let nearest =
                flags().map(|(name, _)| name).find(|name| strsim::levenshtein(name, &spelt.to_lowercase()) <= 2);
            let hint = nearest
                .map_or("`tarn help serve` lists the flags".to_owned(), |name| format!("did you mean \"{name}\"?"));
            return Err(fault(format!("unknown key \"{key}\"; {hint}")));
        };
        let argument = as_argument(name, flag, value).map_err(|wanted| fault(format!("\"{key}\" takes {wanted}")))?;
        if given.value_source(flag.get_id().as_str()).is_none_or(|source| source == ValueSource::DefaultValue) {
            arguments.extend(argument.map(OsString::from));
        }
    }
    Ok(arguments)
}

fn as_argument(name: &str, flag: &Arg, value: Value) -> Result<Option<String>, &'static str> {
    match (flag.get_action().takes_values(), value) {
        (false, Value::Boolean(is_on)) => Ok(is_on.then(|| format!("--{name}"))),
        (false, _) => Err("true or false"),
        (true, Value::String(text)) => Ok(Some(format!("--{name}={text}"))),
        (true, Value::Integer(number)) => Ok(Some(format!("--{name}={number}"))),
        (true, _) => Err("a string or a whole number"),
    }
}
