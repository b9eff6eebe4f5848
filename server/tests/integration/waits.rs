//! Writes that wait for one another, and what they find afterwards.
