use super::generate::numeric;
use super::{CASES, seeded};
use crate::Numeric;

#[test]
fn arithmetic_is_exact_across_the_inline_limit() {
    let mut rng = seeded();
    for _ in 0..CASES * 10 {
        let (a, b) = (numeric(&mut rng), numeric(&mut rng));
        assert_eq!(a.add(&b).unwrap().sub(&b).unwrap(), a);
        assert_eq!(a.cmp(&b), a.sub(&b).unwrap().cmp(&Numeric::ZERO));
        if !b.is_zero() {
            assert_eq!(a.mul(&b).unwrap().div(&b).unwrap(), a);
            assert_eq!(a.div_trunc(&b).unwrap().mul(&b).unwrap().add(&a.rem(&b).unwrap()).unwrap(), a);
        }
    }
}

#[test]
fn roots_and_logarithms_invert_powers() {
    let mut rng = seeded();
    for _ in 0..CASES {
        let x = numeric(&mut rng).abs().add(&Numeric::ONE).unwrap();
        assert_eq!(x.mul(&x).unwrap().sqrt().unwrap(), x);
        let returned = x.round(150).unwrap().ln().unwrap().exp().unwrap();
        assert_eq!(returned.round(50).unwrap(), x);
    }
}
