//! Tarn's expressions in a source's SQL. Each function gives `None` unless the source is sure to give the same answer.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Like, Operator};

use crate::federation::select::{Dialect, Grade, Term, is_exact_number};
use crate::functions::sum_result;

/// The columns that expressions may name, and what each is at the source.
pub(super) struct Terms<'a> {
    pub dialect: Dialect,
    pub schema: &'a DFSchema,
    pub outputs: &'a [Term],
}

impl Terms<'_> {
    pub fn column(&self, expr: &Expr) -> Option<&Term> {
        match expr {
            Expr::Column(column) => self.outputs.get(self.schema.maybe_index_of_column(column)?),
            Expr::Alias(alias) => self.column(&alias.expr),
            _ => None,
        }
    }

    /// A column, perhaps under a cast that keeps every value. Sources compare numbers of any two types by value.
    fn operand(&self, expr: &Expr) -> Option<&Term> {
        let Expr::Cast(cast) = expr else { return self.column(expr) };
        let (from, to) = (cast.expr.get_type(self.schema).ok()?, cast.field.data_type());
        let is_widening = (is_exact_number(&from) && is_exact_number(to) && crate::functions::keeps_values(to, &from))
            || (from == DataType::Float32 && *to == DataType::Float64);
        self.operand(&cast.expr).filter(|_| is_widening)
    }

    fn literal(&self, expr: &Expr) -> Option<String> {
        self.dialect.literal(expr.as_literal()?)
    }

    /// For a test of equality with constants. As it is, it can use the source's index.
    fn for_equality(&self, term: &Term) -> Option<String> {
        match term.grade {
            Grade::Opaque => None,
            Grade::Text { equals_as_it_is: true, .. } => Some(term.sql.clone()),
            _ => Some(self.dialect.bytewise(term)),
        }
    }

    pub fn condition(&self, expr: &Expr) -> Option<String> {
        Some(match expr {
            Expr::Alias(alias) => self.condition(&alias.expr)?,
            Expr::Column(_) => self.column(expr).filter(|term| term.grade == Grade::Exact)?.sql.clone(),
            Expr::Not(inner) => format!("(NOT {})", self.condition(inner)?),
            Expr::IsNull(inner) => format!("({} IS NULL)", self.operand(inner)?.sql),
            Expr::IsNotNull(inner) => format!("({} IS NOT NULL)", self.operand(inner)?.sql),
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
                format!("({} {op} {})", self.condition(left)?, self.condition(right)?)
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => self.comparison(left, *op, right)?,
            Expr::InList(test) => {
                let list = test.list.iter().map(|item| self.literal(item)).collect::<Option<Vec<_>>>()?;
                let value = self.for_equality(self.operand(&test.expr).filter(|_| !list.is_empty())?)?;
                format!("({value} {}IN ({}))", if test.negated { "NOT " } else { "" }, list.join(", "))
            }
            Expr::Like(like) => self.like(like)?,
            _ => return None,
        })
    }

    pub fn comparison(&self, left: &Expr, op: Operator, right: &Expr) -> Option<String> {
        use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
        if left.as_literal().is_some() && right.as_literal().is_none() {
            return self.comparison(right, op.swap()?, left);
        }
        let term = self
            .operand(left)
            .filter(|term| term.grade != Grade::Opaque && matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq))?;
        let is_ordered = |term: &&Term| matches!(term.grade, Grade::Exact | Grade::Text { .. });
        let (left, right) = match self.operand(right) {
            Some(other) => (
                self.dialect.bytewise(Some(term).filter(is_ordered)?),
                self.dialect.bytewise(Some(other).filter(is_ordered)?),
            ),
            None if matches!(op, Eq | NotEq) => (self.for_equality(term)?, self.literal(right)?),
            None => (self.dialect.bytewise(term), self.literal(right)?),
        };
        Some(format!("({left} {} {right})", if op == NotEq { "<>".to_owned() } else { op.to_string() }))
    }

    /// Sources differ in their escapes, and in MySQL's bytes `_` stands for one byte.
    fn like(&self, like: &Like) -> Option<String> {
        let (term, pattern) = (self.column(&like.expr)?, like.pattern.as_literal()?.try_as_str()??);
        let is_plain = matches!(term.grade, Grade::Text { .. })
            && !like.case_insensitive
            && like.escape_char.is_none()
            && !pattern.contains('\\')
            && (self.dialect != Dialect::Mysql || !pattern.contains('_'));
        let (value, not) = (self.dialect.bytewise(term), if like.negated { "NOT " } else { "" });
        Some(format!("({value} {not}LIKE {})", self.literal(&like.pattern).filter(|_| is_plain)?))
    }

    pub fn aggregate(&self, expr: &Expr) -> Option<Term> {
        let call = match expr {
            Expr::Alias(alias) => return self.aggregate(&alias.expr),
            Expr::AggregateFunction(call) if call.params.filter.is_none() => call,
            _ => return None,
        };
        let ([argument], distinct) = (call.params.args.as_slice(), if call.params.distinct { "DISTINCT " } else { "" })
        else {
            return None;
        };
        let exact = |sql| Some(Term { sql, grade: Grade::Exact });
        match (call.func.name(), sum_result(&call.func)) {
            (_, Some(returns)) if is_exact_number(returns) => {
                exact(self.dialect.sum(&format!("{distinct}{}", self.operand(argument)?.sql), returns))
            }
            ("count", _) if call.params.distinct => {
                exact(format!("count(DISTINCT {})", self.dialect.key(self.operand(argument)?)?.sql))
            }
            ("count", _) if argument.as_literal().is_some_and(|value| !value.is_null()) => exact("count(*)".to_owned()),
            ("count", _) => exact(format!("count({})", self.operand(argument)?.sql)),
            (name @ ("min" | "max"), _) if argument.get_type(self.schema).ok()? != DataType::Boolean => {
                let key = self.dialect.key(self.column(argument)?)?;
                Some(Term { sql: format!("{name}({})", key.sql), ..key })
            }
            _ => None,
        }
    }
}
