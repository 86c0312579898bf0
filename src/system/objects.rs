//! The rows of `information_schema` that come from the catalog alone. Each is what follows its object's name.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::{Value, json};
use tarn_catalog::{Access, AppliedGrant, Effect, Id, Object, ObjectType, Privilege, Returns};

use super::Viewer;
use crate::storage::Location;

pub struct Listing {
    pub viewer: Viewer,
    pub within: Option<Id>,
}

impl Listing {
    pub fn access(&self) -> Access<'_> {
        self.viewer.catalog.access(&self.viewer.user)
    }

    pub fn visible(&self, types: &[ObjectType]) -> Vec<Arc<Object>> {
        let (catalog, access) = (&self.viewer.catalog, self.access());
        let is_within =
            |object: &Object| self.within.is_none_or(|within| catalog.lineage(object).any(|above| above.id == within));
        catalog
            .objects()
            .filter(|object| types.contains(&object.object_type()) && is_within(object) && access.can_see(object))
            .cloned()
            .collect()
    }

    pub fn principal_name(&self, id: Id) -> Option<&str> {
        self.viewer.catalog.principal(id).ok().map(|principal| principal.name.as_str())
    }

    /// Whoever manages an object sees all its grants, and anyone else those that bear on themselves.
    pub fn grants<'a>(&'a self, object: &'a Object) -> impl Iterator<Item = AppliedGrant<'a>> {
        let sees_all = self.access().require_manage(object).is_ok();
        self.viewer
            .catalog
            .grants_on(object)
            .filter(move |applied| sees_all || self.viewer.user.includes(applied.grant.principal))
    }

    pub fn granted(&self, object: &Object, applied: &AppliedGrant) -> Vec<Value> {
        let inherited_from = if applied.on.id == object.id { "NONE" } else { applied.on.object_type().keyword() };
        let privilege = applied.grant.privilege.keyword().replace(' ', "_");
        let is_denied = yes_or_no(applied.grant.effect == Effect::Deny);
        vec![
            self.principal_name(applied.grant.principal).into(),
            privilege.into(),
            "NO".into(),
            inherited_from.into(),
            is_denied.into(),
        ]
    }

    /// `values`, then the owner, the comment, and when and by whom it was made.
    fn with_origin(&self, object: &Object, values: Value) -> Vec<Value> {
        let origin = [
            json!(self.principal_name(object.owner)),
            json!(object.comment),
            json!(object.created_at.0),
            json!(object.created_by),
        ];
        vec![values.as_array().into_iter().flatten().cloned().chain(origin).collect()]
    }

    /// A definition names other objects and may hold constants, so it is for those who manage it.
    fn definition<'a>(&self, object: &Object, text: &'a str) -> Option<&'a str> {
        self.access().require_manage(object).is_ok().then_some(text)
    }
}

pub fn yes_or_no(yes: bool) -> &'static str {
    if yes { "YES" } else { "NO" }
}

fn path_of(object: &Object) -> Option<String> {
    Location::from_stored(object.location()?).ok().map(|location| location.to_string())
}

pub fn owned(listing: &Listing, object: &Object) -> Vec<Value> {
    listing.with_origin(object, json!([]))
}

pub fn external_location(listing: &Listing, object: &Object) -> Vec<Value> {
    listing.with_origin(object, json!([path_of(object)]))
}

/// As `information_schema` and DESCRIBE spell it.
pub fn derived_type(object: &Object) -> Option<&'static str> {
    object.derivation().map(|derivation| if derivation.is_streaming { "STREAMING_TABLE" } else { "MATERIALIZED_VIEW" })
}

pub fn table(listing: &Listing, object: &Object) -> Vec<Value> {
    let kind = match object.as_table() {
        None => "VIEW",
        Some(_) if object.parent == listing.viewer.temporary_schema => "LOCAL TEMPORARY",
        Some(_) if listing.viewer.is_postgres() => "BASE TABLE",
        Some(_) if let Some(derived) = derived_type(object) => derived,
        Some(table) if table.mirrored.is_some() => "FOREIGN",
        Some(table) if table.managed => "MANAGED",
        Some(_) => "EXTERNAL",
    };
    let format = object.format();
    let takes_rows = matches!(format.as_deref(), Some("DELTA" | "ICEBERG")) && object.mirrored().is_none();
    listing.with_origin(object, json!([kind, yes_or_no(takes_rows), format, path_of(object)]))
}

pub fn volume(listing: &Listing, object: &Object) -> Vec<Value> {
    listing.with_origin(object, json!([if object.is_managed() { "MANAGED" } else { "EXTERNAL" }, path_of(object)]))
}

pub fn view(listing: &Listing, object: &Object) -> Vec<Value> {
    object.as_view().map(|view| json!([listing.definition(object, &view.definition.text), "NO"])).into_iter().collect()
}

pub fn routine(listing: &Listing, object: &Object) -> Vec<Value> {
    let Some(function) = object.as_function() else { return Vec::new() };
    let returns = if let Returns::Scalar(data_type) = &function.returns { data_type.as_str() } else { "TABLE" };
    let name = listing.viewer.catalog.full_name(object);
    let (name, body) = (name.parts(), listing.definition(object, &function.definition.text));
    listing.with_origin(object, json!([name[0], name[1], name[2], "FUNCTION", returns, "SQL", body]))
}

pub fn parameters(_: &Listing, object: &Object) -> Vec<Value> {
    let parameters = object.as_function().into_iter().flat_map(|function| &function.parameters);
    parameters
        .enumerate()
        .map(|(index, parameter)| {
            json!([index, parameter.name, parameter.data_type, parameter.default, parameter.comment])
        })
        .collect()
}

pub fn privileges(listing: &Listing, object: &Object) -> Vec<Value> {
    listing
        .grants(object)
        .filter(|applied| applied.grant.column.is_none())
        .map(|applied| listing.granted(object, &applied).into())
        .collect()
}

/// The grants as PostgreSQL lists them, where MODIFY is four privileges and nothing is denied.
pub fn role_grants(listing: &Listing, object: &Object) -> Vec<Value> {
    let grants: Vec<_> = listing.grants(object).map(|applied| applied.grant).filter(|it| it.column.is_none()).collect();
    let grantees: BTreeSet<_> = grants.iter().map(|grant| grant.principal).chain([object.owner]).collect();
    let (mut rows, grantor) = (Vec::new(), listing.principal_name(object.owner));
    for grantee in grantees {
        let is_owner = grantee == object.owner;
        let says = |effect, wanted| {
            grants.iter().any(|it| it.principal == grantee && it.effect == effect && it.privilege.covers(wanted))
        };
        let modifying = ["INSERT", "UPDATE", "DELETE", "TRUNCATE"].map(|name| (name, Privilege::Modify));
        for (name, wanted) in [("SELECT", Privilege::Select)].into_iter().chain(modifying) {
            let is_held = is_owner || (says(Effect::Allow, wanted) && !says(Effect::Deny, wanted));
            if is_held && wanted.applies_to(object.object_type()) {
                rows.push(json!([grantor, listing.principal_name(grantee), name, yes_or_no(is_owner), "NO"]));
            }
        }
    }
    rows
}

pub fn table_privileges(listing: &Listing, object: &Object) -> Vec<Value> {
    if !listing.viewer.is_postgres() {
        return privileges(listing, object);
    }
    role_grants(listing, object).iter().map(|it| json!([it[1], it[2], it[3], null, "NO", it[0], it[4]])).collect()
}

pub fn character_set(_: &Listing, _: &Object) -> Vec<Value> {
    vec![json!([null, null, "UTF8", "UCS", "UTF8"])]
}

pub fn tags(_: &Listing, object: &Object) -> Vec<Value> {
    object.tags.iter().map(|(name, value)| json!([name, value])).collect()
}
