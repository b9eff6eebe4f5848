//! The share of rows that pass conditions.

use quorate_values::index::{Search, Section};
use quorate_values::registry::Comparison;
use quorate_values::{Value, Volatility};

use super::estimate::{GUESSED_DISTINCT, listed_values};
use super::inverted::InvertedIndex;
use super::profile::{Profile, TermProfile, correlation};
use crate::generic::{Sensitivity, has_parameter};
use crate::statistics::term_hash;
use crate::*;

/// The shares of rows that pass one unknown bound, two of them, or some other test.
const OPEN_RANGE_SHARE: f64 = 0.3;
const CLOSED_RANGE_SHARE: f64 = 0.005;
const GUESSED_SHARE: f64 = 0.3;
/// The share of rows that an inverted index is taken to find for terms that are not known.
pub const UNKNOWN_TERMS_SHARE: f64 = 0.005;
const ADDED_NULL_SHARE: f64 = 0.1;
const MAX_TRIED_CONDITIONS: usize = 64;

impl Planner<'_> {
    /// The share of rows, with the slots `own`, that pass all the conditions.
    pub(super) fn selectivity(&self, conditions: &[Scalar], own: &SlotSet) -> f64 {
        let mut share = 1.0;
        let mut keys: Vec<(&Scalar, Vec<Restriction>)> = Vec::new();
        for condition in conditions {
            let subject = condition.operands().iter().find(|operand| operand.reads(own)).unwrap_or(condition);
            let uncast =
                subject.operands().first().filter(|column| Restriction::of(column, condition, own).is_some());
            let subject = uncast.unwrap_or(subject);
            let restriction = Restriction::of(subject, condition, own).filter(|_| !is_junction(condition));
            match restriction.filter(|(restriction, _)| !self.is_better_tried(subject, restriction)) {
                Some((restriction, _)) => match keys.iter_mut().find(|(key, _)| *key == subject) {
                    Some((_, restrictions)) => restrictions.push(restriction),
                    None => keys.push((subject, vec![restriction])),
                },
                None => share *= self.other_share(condition, own),
            }
        }
        share * self.keys_share(keys.iter().map(|(key, restrictions)| (*key, &restrictions[..])))
    }

    /// Like [`selectivity`](Self::selectivity), for rows that are no longer a table's. An outer join may have added nulls.
    pub(super) fn filter_share(&self, conditions: &[Scalar], own: &SlotSet) -> f64 {
        let wants_null = |part: &Scalar| matches!(part, Scalar::Apply(Operation::IsNull, _));
        let share = self.selectivity(conditions, own);
        if conditions.iter().any(|it| it.any(&mut &wants_null)) { share.max(ADDED_NULL_SHARE) } else { share }
    }

    /// A pattern says more than its prefix does, if it has none.
    fn is_better_tried(&self, key: &Scalar, restriction: &Restriction) -> bool {
        let Restriction::Like(pattern) = restriction else { return false };
        let pattern = self.exact_profile(key).and_then(|_| self.estimated_value(pattern));
        pattern.is_some_and(|pattern| pattern.as_str().is_some_and(|text| text.starts_with(['%', '_'])))
    }

    /// The share of rows whose keys are each within their restrictions.
    pub(super) fn keys_share<'k>(&self, keys: impl Iterator<Item = (&'k Scalar, &'k [Restriction])>) -> f64 {
        let (mut ranges, mut lists, mut least, mut listed) = (1.0, 1.0, 1.0, Vec::new());
        for (key, restrictions) in keys {
            let share = self.key_share(key, restrictions);
            match self.profile(key).filter(|_| restrictions.iter().any(Restriction::is_list)) {
                Some(profile) => {
                    (lists, least) = (lists * share, f64::min(least, share));
                    listed.push(profile);
                }
                None => ranges *= share,
            }
        }
        ranges * f64::min(lists * correlation(&listed), least)
    }

    fn other_share(&self, condition: &Scalar, own: &SlotSet) -> f64 {
        let share = |part: &Scalar| self.selectivity(std::slice::from_ref(part), own);
        let equal = |sides: &[Scalar]| {
            let distinct = sides.iter().filter_map(|side| self.profile(side)).map(|it| it.total_distinct);
            1.0 / distinct.reduce(f64::max).unwrap_or(GUESSED_DISTINCT)
        };
        match condition {
            Scalar::Apply(Operation::And, parts) => self.selectivity(parts, own),
            Scalar::Apply(Operation::Or, arms) => {
                1.0 - arms.iter().map(|arm| 1.0 - share(arm)).product::<f64>()
            }
            _ if let Some(share) = self.term_share(condition, own) => share,
            _ if let Some(share) = self.tried_share(condition) => share,
            Scalar::Apply(Operation::Not, operands) => (1.0 - share(&operands[0])).max(CLOSED_RANGE_SHARE),
            Scalar::Apply(Operation::Is(quorate_catalog::tree::BooleanTest::True), operands) => {
                share(&operands[0])
            }
            Scalar::Apply(Operation::Compare(Comparison::NotEqual) | Operation::IsDistinct, sides) => {
                let other = Restriction::Compare(Comparison::Equal, sides[1].clone());
                if self.exact_profile(&sides[0]).is_some() && !sides[1].reads(own) {
                    return (1.0 - self.key_share(&sides[0], &[other])).max(CLOSED_RANGE_SHARE);
                }
                (1.0 - equal(sides)).max(GUESSED_SHARE)
            }
            Scalar::Apply(Operation::Compare(Comparison::Equal), sides) => equal(sides),
            _ => GUESSED_SHARE,
        }
    }

    /// Tries a condition on one column with the values that are kept of it, if that can neither fail nor tell the user
    /// of them.
    fn tried_share(&self, condition: &Scalar) -> Option<f64> {
        let [slot] = condition.slots().to_vec()[..] else { return None };
        let (cx, profile) = (self.context?, self.profiles.get(&slot).filter(|profile| !profile.is_secret)?);
        let (distribution, space) = (profile.distribution()?, profile.table.space);
        let mut tried = self.knowledge.tried.borrow_mut();
        if let Some((.., share)) = tried.iter().find(|(of, known, _)| *of == space && known == condition) {
            return *share;
        }
        let mut parameters = if self.knowledge.peeks { cx.parameters().to_vec() } else { Vec::new() };
        let is_unfit = &mut |part: &Scalar| match part {
            Scalar::Apply(Operation::Let(_), _) => true,
            Scalar::Apply(operation, _) => {
                operation.routine().is_some() || operation.volatility() != Volatility::Immutable
            }
            Scalar::Parameter(_) => !self.knowledge.peeks,
            Scalar::Subquery(_) => true,
            Scalar::Constant(_) | Scalar::Slot(_) => false,
        };
        if condition.any(is_unfit) || condition.may_fail() {
            return None;
        }
        let place = parameters.len();
        let test = condition.substitute(&[(slot, Scalar::Parameter(place))])?;
        parameters.push(Value::Null);
        let share = distribution.passing_share(|value| {
            parameters[place] = value.clone();
            let inputs = Inputs::Immutable { environment: &self.environment, parameters: &parameters };
            matches!((self.evaluator)(&test, inputs), Ok(Value::Bool(true)))
        });
        if tried.len() >= MAX_TRIED_CONDITIONS {
            tried.clear();
        }
        tried.push((space, condition.clone(), share));
        share
    }

    /// The share of rows that have the terms which a condition asks an inverted index for.
    pub(super) fn term_share(&self, condition: &Scalar, own: &SlotSet) -> Option<f64> {
        let cx = self.context?;
        self.knowledge.terms.iter().find_map(|profile| {
            let index = InvertedIndex { keys: &profile.keys, classes: &profile.classes, own, env: None };
            let search = index.search(std::slice::from_ref(condition), &mut Vec::new()).ok()??;
            let KeySearch::Operator { operand, .. } = &search else { return None };
            if self.is_known_now(operand) {
                return profile.share(&search, cx, self.evaluator);
            } else if !operand.any(&mut needs_a_run) {
                self.note(Some(Sensitivity::Terms { profile: profile.clone(), search }));
            }
            Some(UNKNOWN_TERMS_SHARE)
        })
    }

    /// The share of rows whose `key` is within all the restrictions.
    pub(super) fn key_share(&self, key: &Scalar, restrictions: &[Restriction]) -> f64 {
        let profile = self.exact_profile(key);
        // Statistics are in code-point order, so of a collated key they tell only how many values it has.
        let counted = profile.or_else(|| self.profile(as_collated(key)?.1));
        let one_value = counted.map_or(1.0 / GUESSED_DISTINCT, Profile::one_value);
        if let Some((profile, cx)) = profile.zip(self.context)
            && let Some(distribution) = profile.distribution()
            && !restrictions.iter().any(|it| it.any_scalar(needs_a_run))
        {
            if self.knowledge.peeks || !restrictions.iter().any(|it| it.any_scalar(has_parameter)) {
                let growth = profile.table.growth();
                if let Ok(intervals) =
                    intervals(restrictions, &mut Folder(self.evaluator, Inputs::Statement(cx)))
                {
                    return intervals.iter().map(|it| distribution.share(it, growth)).sum::<f64>().min(1.0);
                }
            } else if distribution.is_skewed() || !restrictions.iter().any(is_short_list) {
                self.note(profile.sensitivity(restrictions));
            }
        }
        let is_bound = |it: &&Restriction| matches!(it, Restriction::Compare(..) | Restriction::Widened(..));
        let range = if restrictions.iter().filter(is_bound).count() > 1 {
            CLOSED_RANGE_SHARE
        } else {
            OPEN_RANGE_SHARE
        };
        let share = |restriction: &Restriction| match restriction {
            Restriction::Widened(Comparison::Equal, ..) => one_value,
            Restriction::Union(arms) => arms.iter().map(|arm| self.key_share(key, arm)).sum(),
            Restriction::Like(_) => CLOSED_RANGE_SHARE.max(one_value),
            Restriction::NotNull => 1.0,
            _ if restriction.is_list() => self.listed_now(restriction) * one_value,
            _ => range.max(one_value),
        };
        restrictions.iter().map(share).fold(1.0, f64::min)
    }

    /// How many separate values or ranges a restriction admits.
    pub(super) fn listed_now(&self, restriction: &Restriction) -> f64 {
        match restriction {
            Restriction::AnyOf(array) if !is_short_list(restriction) => self.estimated_count(array),
            _ => None,
        }
        .unwrap_or_else(|| listed_values(restriction))
    }

    /// The value of an integer or the length of an array, if an estimate may rest on it.
    pub(super) fn estimated_count(&self, scalar: &Scalar) -> Option<f64> {
        if !self.knowledge.peeks && scalar.any(&mut has_parameter) && !scalar.any(&mut needs_a_run) {
            self.note(Some(Sensitivity::Count(scalar.clone())));
        }
        crate::generic::count_of(&self.estimated_value(scalar)?)
    }

    fn estimated_value(&self, scalar: &Scalar) -> Option<Value> {
        match scalar {
            Scalar::Constant(value) => Some(value.clone()),
            _ if self.is_known_now(scalar) => (self.evaluator)(scalar, Inputs::Statement(self.context?)).ok(),
            _ => None,
        }
    }

    fn is_known_now(&self, scalar: &Scalar) -> bool {
        !scalar.any(&mut needs_a_run) && (self.knowledge.peeks || !scalar.any(&mut has_parameter))
    }

    fn note(&self, sensitivity: Option<Sensitivity>) {
        sensitivity.into_iter().for_each(|it| it.add_to(&mut self.knowledge.sensitivities.borrow_mut()));
    }
}

/// Whether a part of a scalar keeps it from being computed at planning. `now()` stays about right while the plan lives.
fn needs_a_run(part: &Scalar) -> bool {
    match part {
        Scalar::Constant(_) | Scalar::Parameter(_) => false,
        Scalar::Apply(Operation::Let(_), _) => true,
        Scalar::Apply(operation, _) if operation.routine().is_some() => true,
        Scalar::Apply(Operation::Call(builtin), _) if builtin.needs_session() => true,
        Scalar::Apply(operation, _) => operation.volatility() == Volatility::Volatile,
        Scalar::Slot(_) | Scalar::Subquery(_) => true,
    }
}

/// Whether it lists values, and shows how many.
fn is_short_list(restriction: &Restriction) -> bool {
    match restriction {
        Restriction::AnyOf(array) => matches!(array, Scalar::Apply(Operation::Array, _)),
        _ => restriction.is_list(),
    }
}

fn is_junction(condition: &Scalar) -> bool {
    matches!(condition, Scalar::Apply(Operation::And | Operation::Or | Operation::Not, _))
}

impl TermProfile {
    /// The share of rows that a search finds with the parameters of `cx`, unless the index cannot help.
    pub fn share(&self, search: &KeySearch, cx: &Context, evaluator: Evaluator) -> Option<f64> {
        let search = search.resolve(&mut Folder(evaluator, Inputs::Statement(cx)), cx).ok()?;
        (search != Search::All).then(|| found_share(&search, &Section::of_key(0), self))
    }
}

/// The terms that one operand asks for are far from independent, so each counts for less than the next rarer one.
fn found_share(search: &Search, section: &Section, profile: &TermProfile) -> f64 {
    match search {
        // One interval or shape is searched for as many ranges, of which few hold anything.
        Search::AtLeast(1, parts) if parts.iter().any(|part| matches!(part, Search::Range(..))) => {
            let others = parts.iter().filter(|part| !matches!(part, Search::Range(..)));
            (UNKNOWN_TERMS_SHARE + others.map(|part| found_share(part, section, profile)).sum::<f64>())
                .min(1.0)
        }
        Search::All => 1.0,
        Search::OfKey(position, search) => found_share(search, &Section::of_key(*position), profile),
        Search::AtLeast(count, parts) => {
            let mut shares: Vec<f64> = parts.iter().map(|part| found_share(part, section, profile)).collect();
            shares.sort_by(f64::total_cmp);
            // A row that matches has one of the rarest parts, and then enough of the others.
            let (rarest, others) = shares.split_at((parts.len() + 1).saturating_sub(*count).min(parts.len()));
            let weights = std::iter::successors(Some(0.5), |weight| Some(weight / 2.0));
            let rest: f64 = others.iter().zip(weights).map(|(share, weight)| share.powf(weight)).product();
            rarest.iter().sum::<f64>().min(1.0) * rest
        }
        _ => section.start_of(search).map_or(UNKNOWN_TERMS_SHARE, |start| {
            profile.summary.term_share(term_hash(profile.index, &start))
        }),
    }
}
