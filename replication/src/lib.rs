//! Membership, quorums, views and log shipping.
