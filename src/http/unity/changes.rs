//! Creating, updating and deleting, each as the statements that do the same.

use std::collections::BTreeMap;

use serde::Deserialize;
use tarn_sql::{Syntax, quote_identifier};

use super::{Family, describe, parts};
use crate::error::{Error, Result};
use crate::http::Call;
use crate::http::call::{name, text};
use crate::http::reply::{Body, Path, Query, Reply, nothing};
use crate::{err, functions, types};

type Properties = BTreeMap<String, String>;

/// What any family takes. Each takes out its own, and what is left is refused.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Create {
    name: Option<String>,
    catalog_name: Option<String>,
    schema_name: Option<String>,
    comment: Option<String>,
    properties: Option<Properties>,
    provider_name: Option<String>,
    share_name: Option<String>,
    storage_location: Option<String>,
    volume_type: Option<String>,
    table_type: Option<String>,
    data_source_format: Option<String>,
    columns: Option<Vec<Column>>,
    function_info: Option<Function>,
}

#[derive(Deserialize)]
struct Column {
    name: String,
    type_text: String,
    comment: Option<String>,
    nullable: Option<bool>,
    partition_index: Option<usize>,
    parameter_default: Option<String>,
    mask: Option<serde::de::IgnoredAny>,
}

#[derive(Deserialize)]
struct Function {
    name: String,
    catalog_name: String,
    schema_name: String,
    comment: Option<String>,
    #[serde(default)]
    input_params: Parameters,
    return_params: Option<Parameters>,
    full_data_type: String,
    routine_body: String,
    routine_definition: String,
}

#[derive(Default, Deserialize)]
struct Parameters {
    #[serde(default)]
    parameters: Vec<Column>,
}

fn required<T>(value: Option<T>, key: &str) -> Result<T> {
    value.ok_or_else(|| err!(InvalidParameterValue, "{key} is required"))
}

fn clause(keyword: &str, value: Option<String>) -> String {
    value.map(|value| format!(" {keyword} {}", text(&value))).unwrap_or_default()
}

fn pairs(keyword: &str, properties: Option<Properties>) -> String {
    let pairs: Vec<_> =
        properties.iter().flatten().map(|(key, value)| format!("{} = {}", text(key), text(value))).collect();
    if pairs.is_empty() { String::new() } else { format!(" {keyword} ({})", pairs.join(", ")) }
}

/// It is parsed and written again, so that it can be nothing but a type.
fn data_type(given: &str) -> Result<String> {
    Ok(types::sql_spelling(&functions::data_type(&tarn_sql::parse_data_type(given, &Syntax::spark())?)?))
}

/// It is parsed alone, so that it cannot end the statement that it goes into.
fn expression(given: &str) -> Result<String> {
    tarn_sql::parse_expr(given, &Syntax::spark())?;
    Ok(format!("{}\n", given.trim_end().trim_end_matches(';')))
}

fn declared(columns: &[Column]) -> Result<String> {
    let column = |it: &Column| {
        if it.mask.is_some() {
            return Err(Error::unsupported("a mask in a new table's columns").hint("Use ALTER TABLE ... SET MASK."));
        }
        let required = if it.nullable == Some(false) { " NOT NULL" } else { "" };
        let default = it.parameter_default.as_deref().map(expression).transpose()?.map(|it| format!(" DEFAULT {it}"));
        let (name, data_type, comment) =
            (quote_identifier(&it.name), data_type(&it.type_text)?, clause("COMMENT", it.comment.clone()));
        Ok(format!("{name} {data_type}{required}{}{comment}", default.unwrap_or_default()))
    };
    Ok(format!("({})", columns.iter().map(column).collect::<Result<Vec<_>>>()?.join(", ")))
}

impl Create {
    fn full_name(&mut self, depth: usize) -> Result<Vec<String>> {
        let above = [(&mut self.catalog_name, "catalog_name"), (&mut self.schema_name, "schema_name")];
        above
            .into_iter()
            .take(depth - 1)
            .chain([(&mut self.name, "name")])
            .map(|(part, key)| required(part.take(), key))
            .collect()
    }

    /// The new object's name, and the statement.
    fn statement(&mut self, family: Family) -> Result<(Vec<String>, String)> {
        if family == Family::Functions {
            return required(self.function_info.take(), "function_info")?.statement();
        }
        let full = self.full_name(family.traits().depth)?;
        let (head, comment) =
            (format!("{} {}", family.traits().keyword, name(&full)), clause("COMMENT", self.comment.take()));
        let statement = match family {
            Family::Catalogs if let Some(provider) = self.provider_name.take() => {
                format!(
                    "CREATE {head} USING SHARE {}{comment}",
                    name(&[provider, required(self.share_name.take(), "share_name")?])
                )
            }
            Family::Volumes | Family::Tables => {
                let kind = if family == Family::Volumes { self.volume_type.take() } else { self.table_type.take() };
                let external = match kind.as_deref() {
                    None | Some("MANAGED") if self.storage_location.is_none() => "",
                    None | Some("EXTERNAL") => "EXTERNAL ",
                    Some(other) => {
                        return Err(Error::unsupported(format_args!("creating one of the type {other} in this way")));
                    }
                };
                let (location, layout) = (clause("LOCATION", self.storage_location.take()), self.layout(family)?);
                format!("CREATE {external}{head}{layout}{location}{comment}")
            }
            _ => format!("CREATE {head}{comment}{}", pairs("WITH DBPROPERTIES", self.properties.take())),
        };
        Ok((full, statement))
    }

    fn layout(&mut self, family: Family) -> Result<String> {
        if family != Family::Tables {
            return Ok(String::new());
        }
        let columns = self.columns.take().unwrap_or_default();
        let mut layout = if columns.is_empty() { String::new() } else { format!(" {}", declared(&columns)?) };
        layout +=
            &format!(" USING {}", quote_identifier(&self.data_source_format.take().unwrap_or("DELTA".to_owned())));
        let keys: BTreeMap<_, _> =
            columns.iter().filter_map(|it| Some((it.partition_index?, quote_identifier(&it.name)))).collect();
        if !keys.is_empty() {
            layout += &format!(" PARTITIONED BY ({})", keys.into_values().collect::<Vec<_>>().join(", "));
        }
        Ok(layout + &pairs("TBLPROPERTIES", self.properties.take()))
    }

    fn refuse_the_rest(&self) -> Result<()> {
        let texts = [
            ("name", &self.name),
            ("catalog_name", &self.catalog_name),
            ("schema_name", &self.schema_name),
            ("comment", &self.comment),
            ("provider_name", &self.provider_name),
            ("share_name", &self.share_name),
            ("storage_location", &self.storage_location),
            ("volume_type", &self.volume_type),
            ("table_type", &self.table_type),
            ("data_source_format", &self.data_source_format),
        ];
        let others = [
            ("properties", self.properties.is_some()),
            ("columns", self.columns.is_some()),
            ("function_info", self.function_info.is_some()),
        ];
        let left =
            texts.map(|(key, value)| (key, value.is_some())).into_iter().chain(others).find(|(_, is_left)| *is_left);
        left.map_or(Ok(()), |(key, _)| Err(Error::unsupported(format_args!("{key}, here,"))))
    }
}

impl Function {
    fn statement(self) -> Result<(Vec<String>, String)> {
        if self.routine_body != "SQL" {
            return Err(Error::unsupported("a function in another language than SQL"));
        }
        let returns = match self.return_params.filter(|columns| !columns.parameters.is_empty()) {
            Some(columns) => format!("TABLE {}", declared(&columns.parameters)?),
            None => data_type(&self.full_data_type)?,
        };
        let full = vec![self.catalog_name, self.schema_name, self.name];
        let (parameters, comment) = (declared(&self.input_params.parameters)?, clause("COMMENT", self.comment));
        let body = expression(&self.routine_definition)?;
        Ok((
            full.clone(),
            format!("CREATE FUNCTION {}{parameters} RETURNS {returns}{comment} RETURN {body}", name(&full)),
        ))
    }
}

pub(super) async fn create(family: Family, call: Call, Body(mut create): Body<Create>) -> Reply {
    let (full, statement) = create.statement(family)?;
    create.refuse_the_rest()?;
    call.run(vec![statement]).await?;
    describe(family, &call, full).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Update {
    comment: Option<String>,
    new_name: Option<String>,
    owner: Option<String>,
    /// They replace all that it has.
    properties: Option<Properties>,
}

pub(super) async fn update(family: Family, call: Call, Path(given): Path<String>, Body(update): Body<Update>) -> Reply {
    let (mut full, keyword, frame) = (parts(&given, family.traits().depth)?, family.traits().keyword, call.frame()?);
    let (object, mut statements) = (family.find(&frame, &full)?, Vec::new());
    let subject = format!("{keyword} {}", name(&full));
    statements.extend(update.comment.map(|comment| format!("COMMENT ON {subject} IS {}", text(&comment))));
    if let Some(properties) = update.properties {
        let stale = object.properties.keys().filter(|key| !properties.contains_key(*key));
        statements.extend(stale.map(|key| format!("ALTER {subject} UNSET PROPERTIES ({})", text(key))));
        statements.extend(
            (!properties.is_empty()).then(|| format!("ALTER {subject}{}", pairs("SET PROPERTIES", Some(properties)))),
        );
    }
    if let Some(new_name) = update.new_name {
        statements.push(format!("ALTER {subject} RENAME TO {}", quote_identifier(&new_name)));
        full.pop();
        full.push(new_name);
    }
    statements.extend(
        update.owner.map(|owner| format!("ALTER {keyword} {} OWNER TO {}", name(&full), quote_identifier(&owner))),
    );
    call.run(statements).await?;
    // Whoever has given it away may no longer see it.
    describe(family, &call, full).await.or_else(|_| Ok(nothing()))
}

#[derive(Deserialize)]
pub struct Force {
    #[serde(default)]
    force: bool,
}

pub(super) async fn delete(
    family: Family,
    call: Call,
    Path(given): Path<String>,
    Query(Force { force }): Query<Force>,
) -> Reply {
    let full = parts(&given, family.traits().depth)?;
    let keyword = family.find(&call.frame()?, &full)?.object_type().keyword();
    let cascade = if force && matches!(family, Family::Catalogs | Family::Schemas) { " CASCADE" } else { "" };
    Ok(call.run(vec![format!("DROP {keyword} {}{cascade}", name(&full))]).await.map(|()| nothing())?)
}
