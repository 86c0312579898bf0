//! A catalog in memory with the schema `c.s`, its table `t`, and the user `ana` in the group `team`.

use std::fmt::Debug;

use tarn_catalog::*;

pub struct World {
    pub snapshot: Snapshot,
    last_id: u32,
    pub catalog: Id,
    pub schema: Id,
    pub table: Id,
    pub ana: Id,
    pub team: Id,
}

impl World {
    pub fn new() -> Self {
        let unset = Id(0);
        let snapshot = Snapshot::bootstrap(None);
        let mut world =
            Self { snapshot, last_id: 20_000, catalog: unset, schema: unset, table: unset, ana: unset, team: unset };
        world.catalog = world.create(Id::METASTORE, "c", Kind::Catalog).unwrap();
        world.schema = world.create(world.catalog, "s", Kind::Schema).unwrap();
        world.table = world.add_table("t");
        world.ana = world.add_user("ana");
        world.team = world.add_group("team");
        world.run(Change::AddMember { group: world.team, member: world.ana });
        world
    }

    pub fn new_id(&mut self) -> Id {
        self.last_id += 1;
        Id(self.last_id)
    }

    #[track_caller]
    pub fn run(&mut self, change: Change) {
        self.snapshot = self.snapshot.apply(&change).unwrap();
    }

    #[track_caller]
    pub fn refusal(&self, change: Change) -> String {
        message(self.snapshot.apply(&change))
    }

    pub fn create(&mut self, parent: Id, name: &str, kind: Kind) -> Result<Id> {
        let id = self.new_id();
        let object = Object::new(id, parent, name, &self.snapshot.identity(Id::ADMIN)?, kind);
        self.snapshot = self.snapshot.apply(&Change::Create(object.into()))?;
        Ok(id)
    }

    pub fn add_table(&mut self, name: &str) -> Id {
        let location = format!("file:///tables/{}", self.last_id);
        self.create(self.schema, name, table_at(&location, true)).unwrap()
    }

    pub fn add_view(&mut self, name: &str, reads: &[Id]) -> Id {
        let depends_on = reads.iter().map(|&id| self.snapshot.reference(self.object(id))).collect();
        let view = View { definition: Definition::default(), columns: Vec::new(), depends_on };
        self.create(self.schema, name, Kind::View(view)).unwrap()
    }

    pub fn function(&self, arity: usize, reads: &[Id]) -> Kind {
        let parameter =
            |n| Parameter { name: format!("p{n}"), data_type: "STRING".into(), default: None, comment: None };
        Kind::Function(Function {
            parameters: (0..arity).map(parameter).collect(),
            returns: Returns::Scalar("BOOLEAN".into()),
            definition: Definition::default(),
            depends_on: reads.iter().map(|&id| self.snapshot.reference(self.object(id))).collect(),
        })
    }

    pub fn add_function(&mut self, name: &str, arity: usize, reads: &[Id]) -> Id {
        self.create(self.schema, name, self.function(arity, reads)).unwrap()
    }

    pub fn add_user(&mut self, name: &str) -> Id {
        let id = self.new_id();
        self.run(Change::CreatePrincipal(Principal::user(id, name, None).into()));
        id
    }

    pub fn add_group(&mut self, name: &str) -> Id {
        let id = self.new_id();
        self.run(Change::CreatePrincipal(Principal::group(id, name).into()));
        id
    }

    pub fn grant(&mut self, privilege: Privilege, on: Id, to: Id) {
        self.run(grant(Effect::Allow, privilege, None, on, to));
    }

    pub fn open_gates(&mut self) {
        self.grant(Privilege::UseCatalog, self.catalog, Id::ACCOUNT_USERS);
        self.grant(Privilege::UseSchema, self.schema, Id::ACCOUNT_USERS);
    }

    pub fn object(&self, id: Id) -> &Object {
        self.snapshot.object(id).unwrap()
    }

    pub fn as_ana<T>(&self, ask: impl FnOnce(Access<'_>) -> T) -> T {
        ask(self.snapshot.access(&self.snapshot.identity(self.ana).unwrap()))
    }

    pub fn require(&self, privilege: Privilege, on: Id) -> Result<()> {
        self.as_ana(|access| access.require(privilege, self.object(on)))
    }

    pub fn resolve(&self, name: [&str; 3]) -> Result<Id> {
        self.as_ana(|access| Ok(access.resolve(Namespace::Relation, &name)?.id))
    }
}

pub fn table_at(location: &str, managed: bool) -> Kind {
    Kind::Table(Table::new(location, managed))
}

pub fn grant(effect: Effect, privilege: Privilege, column: Option<&str>, id: Id, principal: Id) -> Change {
    Change::Grant { id, grant: Grant { principal, privilege, column: column.map(key), effect } }
}

pub fn drop_object(id: Id, cascade: bool) -> Change {
    Change::Drop { id, cascade, at: Timestamp(7) }
}

pub fn key(name: &str) -> ColumnKey {
    ColumnKey(name.into())
}

pub fn call(function: Id, columns: &[&str]) -> Binding {
    Binding { function, args: columns.iter().map(|name| Argument::Column(key(name))).collect() }
}

#[track_caller]
pub fn message<T: Debug>(result: Result<T>) -> String {
    result.unwrap_err().to_string()
}
