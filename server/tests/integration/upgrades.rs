//! Clusters whose nodes run different releases.
