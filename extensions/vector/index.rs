//! The access methods `hnsw` and `ivfflat`. Both build one structure, which needs no training and no links between
//! rows: a sketch for each row. Sparse vectors and bits are short already, and stand for themselves.

use quorate_values::index::{Bound, Method, Parameter, Sketching, Structure};
use quorate_values::{Datum, Error, Registry, Result, Value};

use super::dense::{HalfVector, Vector};
use super::distance::{self, COSINE, L1, L2, Metric, NAMES, NEGATIVE_PRODUCT};
use super::sketch::{self, Operand};
use super::sparse::SparseVector;

static HNSW: Method = Method {
    parameters: &[Parameter::number("m", 2.0, 100.0), Parameter::number("ef_construction", 4.0, 1000.0)],
    ..Method::new(14_270, "hnsw", Structure::Sketched)
};
static IVFFLAT: Method = Method {
    parameters: &[Parameter::number("lists", 1.0, 32_768.0)],
    ..Method::new(14_271, "ivfflat", Structure::Sketched)
};

pub fn declare(r: &mut Registry) {
    r.method(&HNSW);
    r.method(&IVFFLAT);
    declare_metric::<L2>(r);
    declare_metric::<NEGATIVE_PRODUCT>(r);
    declare_metric::<COSINE>(r);
    declare_metric::<L1>(r);
    let hamming = Sketching { operator: "<~>", sketch: sketch_bits, bound: bound_bits::<false> };
    let jaccard = Sketching { operator: "<%>", sketch: sketch_bits, bound: bound_bits::<true> };
    r.class("hnsw", "bit_hamming_ops", "bit").sketching = Some(hamming);
    r.class("ivfflat", "bit_hamming_ops", "bit").sketching = Some(hamming);
    r.class("hnsw", "bit_jaccard_ops", "bit").sketching = Some(jaccard);
}

fn declare_metric<const METRIC: Metric>(r: &mut Registry) {
    let (operator, name) = NAMES[usize::from(METRIC)];
    let dense = Sketching { operator, sketch: sketch_dense::<METRIC>, bound: bound_dense::<METRIC> };
    for ty in ["vector", "halfvec"] {
        r.class("hnsw", &format!("{ty}_{name}_ops"), ty).sketching = Some(dense);
        if METRIC != L1 {
            let class = r.class("ivfflat", &format!("{ty}_{name}_ops"), ty);
            (class.sketching, class.is_default) = (Some(dense), METRIC == L2 && ty == "vector");
        }
    }
    let sparse = Sketching { operator, sketch: sketch_sparse, bound: bound_sparse::<METRIC> };
    r.class("hnsw", &format!("sparsevec_{name}_ops"), "sparsevec").sketching = Some(sparse);
}

fn indexed<T>(value: Option<T>) -> Result<T> {
    value.ok_or_else(|| Error::internal("a vector index was given a value of the wrong type"))
}

fn elements(value: &Value) -> Result<&[f32]> {
    let single = value.as_custom::<Vector>().map(|vector| &vector.0[..]);
    indexed(single.or_else(|| Some(&value.as_custom::<HalfVector>()?.0[..])))
}

fn sketch_dense<const METRIC: Metric>(value: &Value, out: &mut Vec<u8>) -> Result<()> {
    elements(value).map(|elements| sketch::write(METRIC, elements, out))
}

fn bound_dense<const METRIC: Metric>(value: &Value) -> Result<Bound> {
    let operand = Operand::new(METRIC, elements(value)?);
    Ok(Box::new(move |sketch| operand.bound(sketch)))
}

fn sketch_sparse(value: &Value, out: &mut Vec<u8>) -> Result<()> {
    indexed(value.as_custom::<SparseVector>()).map(|vector| vector.store(out))
}

fn bound_sparse<const METRIC: Metric>(value: &Value) -> Result<Bound> {
    let operand = indexed(value.as_custom::<SparseVector>())?.clone();
    Ok(Box::new(move |sketch| {
        let stored = SparseVector::load(sketch).filter(|stored| stored.dimensions == operand.dimensions);
        stored.map_or(f64::NEG_INFINITY, |stored| {
            let (a, b) = stored.aligned(&operand);
            distance::between(METRIC, &a, &b)
        })
    }))
}

/// The first byte tells how many bits the last one has.
fn sketch_bits(value: &Value, out: &mut Vec<u8>) -> Result<()> {
    let bits = indexed(value.as_bits())?;
    out.push((bits.length() % 8) as u8);
    out.extend_from_slice(bits.bytes());
    Ok(())
}

fn bound_bits<const JACCARD: bool>(value: &Value) -> Result<Bound> {
    let mut operand = Vec::new();
    sketch_bits(value, &mut operand)?;
    Ok(Box::new(move |sketch| match sketch.len() == operand.len() && sketch[0] == operand[0] {
        true => distance::between_bits(JACCARD, &sketch[1..], &operand[1..]),
        false => f64::NEG_INFINITY,
    }))
}
