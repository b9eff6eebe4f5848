//! The protocol's function call, by which drivers reach large objects. It runs as a query of that one call would.

use quorate_bind::Binder;
use quorate_context::Context;
use quorate_context::functions::builtin_function;
use quorate_values::encoding::charset::Charset;
use quorate_values::{Oid, Result, Type, bail};

use crate::Session;
use crate::client::{Client, Data, Formats, Reply};
use crate::output::Output;
use crate::parts::SessionParts;

/// Runs the function with this oid, and sends its result.
pub fn call_function<'a>(
    session: &mut Session,
    function: Oid,
    arguments: impl ExactSizeIterator<Item = Option<&'a [u8]>>,
    (formats, result_format): (&Formats, &Formats),
    client: &mut dyn Client,
) -> Result<()> {
    session.start_statement("<FASTPATH>");
    session.state.portals().borrow_mut().close("");
    session.start_portals()?;
    session.state.interrupts.arm(session.state.settings().statement_timeout);
    session.state.interrupts.begin_statement()?;
    let (name, types) =
        signature(&Context::new(&session.state, session.state.last_known_view(), Vec::new()), function)?;
    let (given, needed) = (arguments.len(), types.len());
    if given != needed {
        bail!(
            PROTOCOL_VIOLATION,
            "function call message contains {given} arguments but function requires {needed}"
        );
    } else if let Some(count) = formats.mismatch(given) {
        bail!(
            PROTOCOL_VIOLATION,
            "function call message contains {count} argument formats but {given} arguments"
        );
    }
    let parameters = Vec::from_iter((1..=needed).map(|number| format!("${number}")));
    let prepared = session.prepare_unnamed(&format!("SELECT {name}({})", parameters.join(", ")), &types)?;
    session.admit(prepared.statement.as_ref())?;
    let parameters = session.read_parameters(prepared.parameters(), arguments, formats)?;
    let mut caller = Caller(client);
    session.run(&prepared, parameters, &mut Output::new(&mut caller, result_format))?;
    session.leave_implicit()
}

/// The qualified name of a function that gives one value, and the types of its arguments.
fn signature(cx: &Context, id: Oid) -> Result<(String, Vec<Oid>)> {
    let oids = |types: &[Type]| types.iter().map(|ty| ty.oid).collect();
    let (schema, name, types, is_plain) = match (builtin_function(id), cx.catalog().function(id)) {
        (Some(builtin), _) => {
            let is_plain = !builtin.is_operator && !builtin.returns_set;
            (quorate_catalog::oids::PG_CATALOG, builtin.name.as_str(), oids(&builtin.arguments), is_plain)
        }
        (_, Some(user))
            if cx.catalog().schema(user.schema).is_some_and(|it| it.database == cx.database()) =>
        {
            let is_plain = !user.returns_set && !user.is_procedure && !user.is_aggregate();
            (user.schema, user.name.as_str(), oids(&user.input_types()), is_plain)
        }
        _ => bail!(UNDEFINED_FUNCTION, "function with OID {id} does not exist"),
    };
    if !is_plain {
        bail!(FEATURE_NOT_SUPPORTED, "cannot call function \"{name}\" via fastpath interface");
    }
    Ok((Binder::new(cx).qualified(schema, name, false), types))
}

/// Turns the query's one row into the call's result.
struct Caller<'a>(&'a mut dyn Client);

impl Client for Caller<'_> {
    fn set_encoding(&mut self, encoding: Charset) {
        self.0.set_encoding(encoding);
    }

    fn send(&mut self, reply: Reply<'_>) {
        self.0.send(reply);
    }

    fn send_data(&mut self, _: Data, write: &mut dyn FnMut(&mut Vec<u8>) -> Result<()>) -> Result<()> {
        self.0.send_data(Data::FunctionResult, &mut |out| {
            // A row starts with the number of its values, which a result lacks.
            let start = out.len();
            write(out).map(|()| drop(out.drain(start..start + size_of::<u16>())))
        })
    }

    /// The result must not leave before the implicit transaction has committed.
    fn is_full(&self) -> bool {
        false
    }

    fn flush(&mut self) -> Result<()> {
        self.0.flush()
    }

    fn mark(&mut self) {
        self.0.mark();
    }

    fn retract(&mut self) {
        self.0.retract();
    }

    fn read_copy_data(&mut self, into: &mut Vec<u8>) -> Result<bool> {
        self.0.read_copy_data(into)
    }
}
