//! Values as bytes: [`text`] and [`binary`] for clients, [`row`] and [`key`] for storage.

pub mod binary;
pub mod key;
pub mod row;
pub mod text;
