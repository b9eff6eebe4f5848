//! The casts, operators, functions and aggregates.

use quorate_values::registry::ScalarFn;
use quorate_values::types::Types;
use quorate_values::{
    Accumulator, Array, Bits, Call, CastContext, Conversion, Registry, Result, Type, Value, bail, ok,
};

use super::dense::{Dense, HalfVector, Vector};
use super::distance::{self, COSINE, L1, L2, Metric, NAMES, NEGATIVE_PRODUCT};
use super::sparse::{self, SparseVector};
use super::{HALFVEC, SPARSEVEC, VECTOR, check_same_dimensions};

fn array_of(element: Type) -> Type {
    Type::new(element.builtin().expect("numbers are built in").array)
}

pub fn declare_casts(t: &mut Types) {
    use CastContext::{Assignment, Implicit};
    for number in [Type::INT4, Type::FLOAT4, Type::FLOAT8, Type::NUMERIC] {
        t.cast(array_of(number), VECTOR, Assignment, |c| Vector::value(of_array(c)?));
        t.cast(array_of(number), HALFVEC, Assignment, |c| HalfVector::value(of_array(c)?));
        t.cast(array_of(number), SPARSEVEC, Assignment, |c| SparseVector::value(&of_array(c)?));
    }
    t.cast(VECTOR, array_of(Type::FLOAT4), Implicit, to_array::<false>);
    t.cast(HALFVEC, array_of(Type::FLOAT4), Assignment, to_array::<true>);
    t.cast(VECTOR, HALFVEC, Implicit, |c| HalfVector::value(dense::<false>(c, 0)?.to_vec()));
    t.cast(HALFVEC, VECTOR, Assignment, |c| Vector::value(dense::<true>(c, 0)?.to_vec()));
    t.cast(VECTOR, SPARSEVEC, Implicit, |c| SparseVector::value(dense::<false>(c, 0)?));
    t.cast(HALFVEC, SPARSEVEC, Implicit, |c| SparseVector::value(dense::<true>(c, 0)?));
    t.cast(SPARSEVEC, VECTOR, Assignment, of_sparse::<false>);
    t.cast(SPARSEVEC, HALFVEC, Assignment, of_sparse::<true>);
}

fn of_array(call: &Call) -> Result<Vec<f32>> {
    let array = call.array(0)?;
    if array.dimensions().len() > 1 {
        bail!(DATA_EXCEPTION, "array must be 1-D");
    }
    let to_real = Conversion::new(Type::NUMERIC, Type::FLOAT4, true, call.env)?;
    let element = |value: &Value| match value {
        Value::Null => bail!(NULL_VALUE_NOT_ALLOWED, "array must not contain nulls"),
        Value::Int(integer) => Ok(*integer as f32),
        Value::Float(float) => Ok(*float as f32),
        numeric => Ok(to_real.apply(numeric.clone(), call.env)?.as_float().unwrap_or(f64::NAN) as f32),
    };
    array.elements().iter().map(element).collect()
}

fn to_array<const HALF: bool>(call: &Call) -> Result<Value> {
    ok(dense::<HALF>(call, 0)?.iter().map(|&element| Value::from(element)).collect::<Array>())
}

fn of_sparse<const HALF: bool>(call: &Call) -> Result<Value> {
    let sparse = call.custom::<SparseVector>(0)?;
    let mut elements = vec![0.0; Dense::<HALF>::check_dimensions(sparse.dimensions)?];
    for &(position, element) in &sparse.elements {
        elements[position as usize] = element;
    }
    Dense::<HALF>::value(elements)
}

fn dense<'a, const HALF: bool>(call: &Call<'a>, index: usize) -> Result<&'a [f32]> {
    Ok(&call.custom::<Dense<HALF>>(index)?.0)
}

fn pair<'a, const HALF: bool>(call: &Call<'a>) -> Result<(&'a [f32], &'a [f32])> {
    let (a, b) = (dense::<HALF>(call, 0)?, dense::<HALF>(call, 1)?);
    check_same_dimensions(Dense::<HALF>::NAME, a.len(), b.len()).map(|()| (a, b))
}

/// Applies `measure` to two vectors of any one of the types.
fn measured(call: &Call, measure: impl Fn(&[f32], &[f32]) -> f64) -> Result<Value> {
    if let (Some(a), Some(b)) =
        (call.args[0].as_custom::<SparseVector>(), call.args[1].as_custom::<SparseVector>())
    {
        check_same_dimensions(sparse::NAME, a.dimensions, b.dimensions)?;
        let (a, b) = a.aligned(b);
        return ok(measure(&a, &b));
    }
    let (a, b) =
        if call.args[0].as_custom::<Vector>().is_some() { pair::<false>(call)? } else { pair::<true>(call)? };
    ok(measure(a, b))
}

fn metric<const METRIC: Metric>(call: &Call) -> Result<Value> {
    measured(call, |a, b| distance::between(METRIC, a, b))
}

fn between_bits<const JACCARD: bool>(call: &Call) -> Result<Value> {
    let (a, b) = (call.bits(0)?, call.bits(1)?);
    if a.length() != b.length() {
        bail!(DATA_EXCEPTION, "different bit lengths {} and {}", a.length(), b.length());
    }
    ok(distance::between_bits(JACCARD, a.bytes(), b.bytes()))
}

pub fn declare(r: &mut Registry) {
    let metrics: [ScalarFn; 4] = [metric::<L2>, metric::<NEGATIVE_PRODUCT>, metric::<COSINE>, metric::<L1>];
    for t in ["vector", "halfvec", "sparsevec"] {
        r.comparisons(t, &format!("{t}_"));
        for ((symbol, _), body) in NAMES.iter().zip(metrics) {
            r.operator(&format!("{t} {symbol} {t} -> float8"), body);
        }
        let mut function = |name: &str, body: ScalarFn| {
            r.function(&format!("{name}({t}, {t}) -> float8"), body);
        };
        function("l2_distance", metric::<L2>);
        function("cosine_distance", metric::<COSINE>);
        function("l1_distance", metric::<L1>);
        function("inner_product", |c| measured(c, distance::product));
        function(&format!("{t}_negative_inner_product"), metric::<NEGATIVE_PRODUCT>);
        function(&format!("{t}_l2_squared_distance"), |c| measured(c, distance::squared));
    }
    declare_dense::<false>(r, "vector_norm");
    declare_dense::<true>(r, "l2_norm");
    r.function("l2_norm(sparsevec) -> float8", |c| ok(sparse_norm(c.custom(0)?)));
    r.function("l2_normalize(sparsevec) -> sparsevec", |c| {
        let vector = c.custom::<SparseVector>(0)?;
        let norm = sparse_norm(vector);
        let elements = vector.elements.iter().map(|&(at, it)| (i64::from(at), (f64::from(it) / norm) as f32));
        SparseVector::new(vector.dimensions as i64, elements).map(Value::custom)
    });
    r.operator("bit <~> bit -> float8", between_bits::<false>);
    r.operator("bit <%> bit -> float8", between_bits::<true>);
    r.function("hamming_distance(bit, bit) -> float8", between_bits::<false>);
    r.function("jaccard_distance(bit, bit) -> float8", between_bits::<true>);
}

fn sparse_norm(vector: &SparseVector) -> f64 {
    distance::norm(vector.elements.iter().map(|(_, element)| *element))
}

fn declare_dense<const HALF: bool>(r: &mut Registry, norm: &str) {
    let t = Dense::<HALF>::NAME;
    let operators: [(_, _, ScalarFn); 4] = [
        ("+", "add", |c| elementwise::<HALF>(c, |a, b| a + b)),
        ("-", "sub", |c| elementwise::<HALF>(c, |a, b| a - b)),
        ("*", "mul", multiply::<HALF>),
        ("||", "concat", |c| Dense::<HALF>::value([dense::<HALF>(c, 0)?, dense::<HALF>(c, 1)?].concat())),
    ];
    for (symbol, name, body) in operators {
        r.operator(&format!("{t} {symbol} {t} -> {t}"), body);
        r.function(&format!("{t}_{name}({t}, {t}) -> {t}"), body);
    }
    r.function(&format!("vector_dims({t}) -> int4"), |c| ok(dense::<HALF>(c, 0)?.len() as i32));
    r.function(&format!("{norm}({t}) -> float8"), |c| {
        ok(distance::norm(dense::<HALF>(c, 0)?.iter().copied()))
    });
    r.function(&format!("l2_normalize({t}) -> {t}"), |c| {
        let elements = dense::<HALF>(c, 0)?;
        let norm = distance::norm(elements.iter().copied());
        let scaled = |&element: &f32| if norm > 0.0 { (f64::from(element) / norm) as f32 } else { 0.0 };
        Dense::<HALF>::value(elements.iter().map(scaled).collect())
    });
    r.function(&format!("binary_quantize({t}) -> bit"), |c| {
        ok(dense::<HALF>(c, 0)?.iter().map(|&element| element > 0.0).collect::<Bits>())
    });
    r.function(&format!("subvector({t}, int4, int4) -> {t}"), |c| {
        let (wanted, numbered) = (c.int(1)?..c.int(1)? + c.int(2)?, (1..).zip(dense::<HALF>(c, 0)?));
        Dense::<HALF>::value(numbered.filter(|(at, _)| wanted.contains(at)).map(|(_, it)| *it).collect())
    });
    // Sums round by the order of their rows, so they are not computed in parts.
    r.aggregate(&format!("sum({t}) -> {t}"), || {
        Box::new(Sum::<HALF> { sums: Vec::new(), count: 0.0, averages: false })
    });
    r.aggregate(&format!("avg({t}) -> {t}"), || {
        Box::new(Sum::<HALF> { sums: Vec::new(), count: 0.0, averages: true })
    });
}

fn computed<const HALF: bool>(number: f32) -> Result<f32> {
    let rounded = Dense::<HALF>::rounded(number);
    if rounded.is_infinite() {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: overflow");
    }
    Ok(rounded)
}

fn elementwise<const HALF: bool>(call: &Call, combine: fn(f32, f32) -> f32) -> Result<Value> {
    let (a, b) = pair::<HALF>(call)?;
    Dense::<HALF>::value(
        a.iter().zip(b).map(|(&a, &b)| computed::<HALF>(combine(a, b))).collect::<Result<_>>()?,
    )
}

fn multiply<const HALF: bool>(call: &Call) -> Result<Value> {
    let (a, b) = pair::<HALF>(call)?;
    if a.iter().zip(b).any(|(&a, &b)| a != 0.0 && b != 0.0 && Dense::<HALF>::rounded(a * b) == 0.0) {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: underflow");
    }
    elementwise::<HALF>(call, |a, b| a * b)
}

struct Sum<const HALF: bool> {
    /// An average sums in double precision, and a sum in the elements' own.
    sums: Vec<f64>,
    count: f64,
    averages: bool,
}

impl<const HALF: bool> Accumulator for Sum<HALF> {
    fn add(&mut self, row: &Call) -> Result<()> {
        let elements = dense::<HALF>(row, 0)?;
        if self.sums.is_empty() {
            self.sums = vec![-0.0; elements.len()];
        } else if self.averages && self.sums.len() != elements.len() {
            bail!(DATA_EXCEPTION, "expected {} dimensions, not {}", self.sums.len(), elements.len());
        }
        check_same_dimensions(Dense::<HALF>::NAME, self.sums.len(), elements.len())?;
        for (sum, &element) in self.sums.iter_mut().zip(elements) {
            *sum = match self.averages {
                true => *sum + f64::from(element),
                false => computed::<HALF>(*sum as f32 + element)?.into(),
            };
        }
        self.count += 1.0;
        Ok(())
    }

    fn finish(&self, _: &Call) -> Result<Value> {
        if self.sums.is_empty() {
            return Ok(Value::Null);
        }
        let divisor = if self.averages { self.count } else { 1.0 };
        Dense::<HALF>::value(self.sums.iter().map(|sum| (sum / divisor) as f32).collect())
    }
}
