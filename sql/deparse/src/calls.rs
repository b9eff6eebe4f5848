//! Calls of functions, operators, aggregates and window functions.

use quorate_catalog::tree::{
    Aggregate, AggregateFunction, Call, CallStyle, Callee, Expr, ExprKind, Frame, FrameBound, FrameExclusion,
    FrameUnits, Grouping, SortKey, Window,
};
use quorate_catalog::{Oid, ParameterMode};
use quorate_context::functions::{SPREAD_CALL, registry};
use quorate_values::{Body, Result, Type, range};

use super::expr::Parent;
use super::{Deparser, dangling};

pub(super) fn builtin_name(signature: &str) -> &str {
    signature.split_once('(').map_or(signature, |(name, _)| name)
}

/// Whether a call is written with keywords between its arguments, and none in front.
pub(super) fn is_infix(call: &Call) -> bool {
    let has_infix_name = |signature| matches!(builtin_name(signature), "timezone" | "overlaps");
    call.style == CallStyle::Special && matches!(&call.callee, Callee::Builtin(name) if has_infix_name(name))
}

impl<'a> Deparser<'a> {
    pub(super) fn call(&mut self, call: &'a Call, result: Type) -> Result<()> {
        if let CallStyle::UserOperator(id) = call.style {
            return self.operator(&self.user_operator_name(id)?, &call.arguments);
        }
        let mut arguments = &call.arguments[..];
        let gathers = match &call.callee {
            Callee::Builtin(signature) if signature == range::CONSTRUCTOR => {
                self.push(&self.type_text(result));
                matches!(arguments, [only] if only.ty.element(self.names.catalog).is_some())
            }
            Callee::Builtin(signature) if signature == SPREAD_CALL => {
                let (spread, rest) = arguments.split_first().ok_or_else(|| dangling("function"))?;
                let function = spread.as_constant().and_then(|signature| registry().get(signature.as_str()?));
                self.builtin_function_name(function.ok_or_else(|| dangling("function"))?);
                arguments = rest;
                true
            }
            Callee::Builtin(signature) => {
                let name = builtin_name(signature);
                match call.style {
                    CallStyle::Operator => {
                        return self.operator(&self.signature_name(signature), &call.arguments);
                    }
                    CallStyle::Special if self.special(name, &call.arguments)? => return Ok(()),
                    _ => {}
                }
                let function = registry().get(signature).ok_or_else(|| dangling("function"))?;
                self.builtin_function_name(function);
                if !function.variadic {
                    // Any further argument was added by the binder.
                    arguments = arguments.get(..function.arguments.len()).unwrap_or(arguments);
                } else if arguments.len() < function.arguments.len() {
                    // The binder has spread an empty array.
                    self.form("(", arguments, if arguments.is_empty() { "" } else { ", " })?;
                    self.push("VARIADIC ARRAY[]::integer[])");
                    return Ok(());
                }
                function.variadic && function.arguments.last() != Some(&Type::ANY)
            }
            Callee::User(id) => {
                let function = self.names.catalog.function(*id).ok_or_else(|| dangling("function"))?;
                self.defined_function_name(function);
                function.inputs().any(|input| input.mode == ParameterMode::Variadic)
            }
        };
        self.enclosed(true, |this| {
            this.separated(", ", arguments.iter().enumerate(), |this, (index, argument)| {
                this.push(if gathers && index + 1 == arguments.len() { "VARIADIC " } else { "" });
                this.expr(argument)
            })
        })
    }

    fn operator(&mut self, symbol: &str, operands: &'a [Expr]) -> Result<()> {
        match operands {
            [left, right] => self.infix(left, symbol, right),
            _ => self.operation(|this| {
                this.push(&format!("{symbol} "));
                operands.iter().try_for_each(|operand| this.operand(operand, Parent::Other))
            }),
        }
    }

    /// Prints a call in SQL's own syntax, if it has one.
    fn special(&mut self, name: &str, arguments: &'a [Expr]) -> Result<bool> {
        let word = |index: usize| arguments.get(index)?.as_constant()?.as_str();
        let side = match name {
            "ltrim" => "LEADING",
            "rtrim" => "TRAILING",
            _ => "BOTH",
        };
        // Each `$n` is an argument.
        let template = match (name, arguments.len()) {
            ("current_database", 0) => "CURRENT_CATALOG".to_owned(),
            (_, 0) => name.to_uppercase(),
            ("timezone", 2) => return self.at_time_zone(&arguments[1], &arguments[0]).map(|()| true),
            ("extract", 2) => {
                match word(0).filter(|field| field.bytes().all(|byte| byte.is_ascii_alphabetic())) {
                    Some(field) => format!("EXTRACT({field} FROM $1)"),
                    None => return Ok(false),
                }
            }
            ("overlaps", 4) => "(($0, $1) OVERLAPS ($2, $3))".to_owned(),
            ("position", 2) => "POSITION(($1) IN ($0))".to_owned(),
            ("overlay", 3) => "OVERLAY($0 PLACING $1 FROM $2)".to_owned(),
            ("overlay", 4) => "OVERLAY($0 PLACING $1 FROM $2 FOR $3)".to_owned(),
            ("substring", 2) if arguments[1].ty.is(Type::INT4) => "SUBSTRING($0 FROM $1)".to_owned(),
            ("substring", 3) if arguments[1].ty.is(Type::INT4) => "SUBSTRING($0 FROM $1 FOR $2)".to_owned(),
            ("substring", 3) => "SUBSTRING($0 SIMILAR $1 ESCAPE $2)".to_owned(),
            ("btrim" | "ltrim" | "rtrim", 1) => format!("TRIM({side} FROM $0)"),
            ("btrim" | "ltrim" | "rtrim", 2) => format!("TRIM({side} $1 FROM $0)"),
            _ => return Ok(false),
        };
        let mut pieces = template.split('$');
        self.push(pieces.next().unwrap_or_default());
        // EXTRACT takes each type as it is, so reading it back would not repeat an implicit cast.
        let print = if name == "extract" { Self::expr } else { Self::bare };
        for piece in pieces {
            print(self, &arguments[usize::from(piece.as_bytes()[0] - b'0')])?;
            self.push(&piece[1..]);
        }
        Ok(true)
    }

    fn at_time_zone(&mut self, time: &'a Expr, zone: &'a Expr) -> Result<()> {
        self.enclosed(true, |this| {
            this.separated(" AT TIME ZONE ", [time, zone], |this, operand| {
                this.operand(operand, Parent::Other)
            })
        })
    }

    pub(super) fn grouped_column(&mut self, grouping: &'a Grouping, position: usize) -> Result<()> {
        let Some(index) = position.checked_sub(grouping.keys.len()) else {
            return self.expr(&grouping.keys[position]);
        };
        let aggregate = grouping.aggregates.get(index).ok_or_else(|| dangling("aggregate"))?;
        match &aggregate.function {
            AggregateFunction::Builtin(signature) => self.aggregate(signature, aggregate),
            AggregateFunction::User(id) => {
                self.user_aggregate(*id, aggregate.distinct, &aggregate.arguments, &aggregate.order_by)?;
                self.filter(&aggregate.filter)
            }
            AggregateFunction::Grouping(keys) => {
                self.form("GROUPING(", keys.iter().filter_map(|key| grouping.keys.get(*key)), ")")
            }
        }
    }

    fn aggregate(&mut self, signature: &str, aggregate: &'a Aggregate) -> Result<()> {
        let function = registry().get(signature).ok_or_else(|| dangling("aggregate"))?;
        self.builtin_function_name(function);
        if matches!(function.body, Body::Aggregate(body) if body.direct_arguments.is_some()) {
            self.form("(", &aggregate.direct_arguments, ") WITHIN GROUP (ORDER BY ")?;
        } else {
            self.push(if aggregate.distinct { "(DISTINCT " } else { "(" });
            self.push(if aggregate.arguments.is_empty() { "*" } else { "" });
            self.exprs(&aggregate.arguments)?;
            self.push(if aggregate.order_by.is_empty() { "" } else { " ORDER BY " });
        }
        self.sort_keys(&aggregate.order_by)?;
        self.push(")");
        self.filter(&aggregate.filter)
    }

    fn user_aggregate(
        &mut self,
        id: Oid,
        distinct: bool,
        arguments: &'a [Expr],
        order_by: &'a [SortKey<Expr>],
    ) -> Result<()> {
        let function = self.names.catalog.function(id).ok_or_else(|| dangling("aggregate"))?;
        let gathers =
            function.inputs().any(|input| input.mode == ParameterMode::Variadic && input.ty != Type::ANY);
        self.defined_function_name(function);
        self.push(if distinct { "(DISTINCT " } else { "(" });
        self.push(if arguments.is_empty() { "*" } else { "" });
        self.separated(", ", arguments.iter().enumerate(), |this, (index, argument)| {
            match &argument.kind {
                _ if !gathers || index + 1 < arguments.len() => {}
                // The grammar has no VARIADIC after DISTINCT.
                ExprKind::Array { items, nested: false } if distinct => return this.exprs(items),
                _ => this.push("VARIADIC "),
            }
            this.expr(argument)
        })?;
        self.push(if order_by.is_empty() { "" } else { " ORDER BY " });
        self.sort_keys(order_by)?;
        self.push(")");
        Ok(())
    }

    fn filter(&mut self, filter: &'a Option<Expr>) -> Result<()> {
        filter.iter().try_for_each(|condition| self.form(" FILTER (WHERE ", [condition], ")"))
    }

    fn sort_keys(&mut self, keys: &'a [SortKey<Expr>]) -> Result<()> {
        self.separated(", ", keys, |this, key| {
            this.key(&key.key)?;
            this.sort_direction(key);
            Ok(())
        })
    }

    pub(super) fn window_call(&mut self, window: &'a Window, position: usize) -> Result<()> {
        let call = window.calls.get(position).ok_or_else(|| dangling("window function"))?;
        if let Some(id) = call.aggregate {
            self.user_aggregate(id, false, &call.arguments, &[])?;
        } else {
            let function = registry().get(&call.function).ok_or_else(|| dangling("window function"))?;
            self.builtin_function_name(function);
            let counts_rows = call.arguments.is_empty() && matches!(function.body, Body::Aggregate(_));
            self.form(if counts_rows { "(*" } else { "(" }, &call.arguments, ")")?;
        }
        self.filter(&call.filter)?;
        self.push(" OVER (");
        if !window.partition_by.is_empty() {
            self.push("PARTITION BY ");
            self.separated(", ", &window.partition_by, Self::key)?;
            self.push(" ");
        }
        if !window.order_by.is_empty() {
            self.push("ORDER BY ");
            self.sort_keys(&window.order_by)?;
            self.push(" ");
        }
        if window.frame != Frame::default() {
            self.frame(&window.frame)?;
        }
        self.trim_spaces();
        self.push(")");
        Ok(())
    }

    fn frame(&mut self, frame: &'a Frame) -> Result<()> {
        self.push(match frame.units {
            FrameUnits::Rows => "ROWS BETWEEN ",
            FrameUnits::Range => "RANGE BETWEEN ",
            FrameUnits::Groups => "GROUPS BETWEEN ",
        });
        self.separated(" AND ", [&frame.start, &frame.end], |this, bound| {
            let (offset, words) = match bound {
                FrameBound::UnboundedPreceding => (None, "UNBOUNDED PRECEDING"),
                FrameBound::Preceding(offset) => (Some(offset), " PRECEDING"),
                FrameBound::CurrentRow => (None, "CURRENT ROW"),
                FrameBound::Following(offset) => (Some(offset), " FOLLOWING"),
                FrameBound::UnboundedFollowing => (None, "UNBOUNDED FOLLOWING"),
            };
            offset.into_iter().try_for_each(|offset| this.bare(offset))?;
            this.push(words);
            Ok(())
        })?;
        self.push(match frame.exclusion {
            FrameExclusion::NoOthers => "",
            FrameExclusion::CurrentRow => " EXCLUDE CURRENT ROW",
            FrameExclusion::Group => " EXCLUDE GROUP",
            FrameExclusion::Ties => " EXCLUDE TIES",
        });
        Ok(())
    }
}
