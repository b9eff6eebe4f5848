//! State that a higher layer keeps with a node, a session, a transaction or a statement.
//!
//! A part is found by its type. A layer that keeps the type private is therefore the only one that can reach the
//! part, and this crate need not know of it. There are a few parts at most, so they are searched in order.

use std::any::Any;
use std::rc::Rc;
use std::sync::OnceLock;

macro_rules! parts {
    ($(#[$doc:meta])* $name:ident: $($bound:tt)*) => {
        $(#[$doc])*
        #[derive(Default)]
        pub struct $name(OnceLock<Box<(Box<dyn $($bound)*>, $name)>>);

        impl $name {
            /// The part of this type, which is made on first use.
            #[inline]
            pub fn get<T: Default + $($bound)*>(&self) -> &T {
                self.get_or_init(T::default)
            }

            #[inline]
            pub fn get_or_init<T: $($bound)*>(&self, make: impl FnOnce() -> T) -> &T {
                self.find().unwrap_or_else(|| self.add(Box::new(make())))
            }

            /// The part of this type, if it has been made.
            #[inline]
            pub fn find<T: Any>(&self) -> Option<&T> {
                let links = std::iter::successors(self.0.get(), |link| link.1.0.get());
                links.into_iter().find_map(|link| link.0.downcast_ref())
            }

            #[cold]
            fn add<T: $($bound)*>(&self, part: Box<T>) -> &T {
                let (mut part, mut rest) = (Some(part), self);
                loop {
                    let link = rest.0.get_or_init(|| {
                        Box::new((part.take().expect("the search ends at the new link"), Self::default()))
                    });
                    match link.0.downcast_ref() {
                        Some(found) => return found,
                        None => rest = &link.1,
                    }
                }
            }
        }
    };
}

parts! {
    /// Parts that stay on one thread.
    LocalParts: Any
}
parts! {
    /// Parts that move between threads with their owner.
    PortableParts: Any + Send
}
parts! {
    /// Parts that threads share.
    SharedParts: Any + Send + Sync
}

/// What a transaction has pending besides its rows.
///
/// It is cloned for every savepoint and statement, restored by rolling back to one, and reset when the transaction
/// ends. A part is copied when it is first changed after that.
#[derive(Clone, Default)]
pub struct TransactionParts(Vec<Rc<dyn Any>>);

impl TransactionParts {
    #[inline]
    pub fn find<T: Any>(&self) -> Option<&T> {
        self.0.iter().find_map(|part| part.downcast_ref())
    }

    pub fn get_mut<T: Any + Clone + Default>(&mut self) -> &mut T {
        let place = self.0.iter().position(|part| part.is::<T>()).unwrap_or_else(|| {
            self.0.push(Rc::new(T::default()));
            self.0.len() - 1
        });
        let part = &mut self.0[place];
        if let Some(shared) = part.downcast_ref::<T>().filter(|_| Rc::strong_count(part) > 1) {
            *part = Rc::new(shared.clone());
        }
        Rc::get_mut(part).and_then(|part| part.downcast_mut()).expect("the part has this type and one owner")
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn each_type_has_one_part() {
        let parts = LocalParts::default();
        assert_eq!(parts.find::<Cell<u8>>(), None);
        parts.get::<Cell<u8>>().set(1);
        parts.get::<Cell<i8>>().set(2);
        assert_eq!((parts.get::<Cell<u8>>().get(), parts.get::<Cell<i8>>().get()), (1, 2));
    }

    #[test]
    fn a_savepoint_keeps_the_parts_as_they_were() {
        let mut parts = TransactionParts::default();
        *parts.get_mut::<u8>() = 1;
        let savepoint = parts.clone();
        (*parts.get_mut::<u8>(), *parts.get_mut::<i8>()) = (2, 3);
        assert_eq!((savepoint.find::<u8>(), savepoint.find::<i8>()), (Some(&1), None));
        assert_eq!((parts.find::<u8>(), parts.find::<i8>()), (Some(&2), Some(&3)));
    }
}
