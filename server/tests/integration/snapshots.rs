//! What one statement, portal or transaction sees while others commit.
