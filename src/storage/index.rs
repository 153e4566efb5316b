//! An index type for each list, so that the compiler rejects an index into the wrong one.

use index_vec::define_index_type;

define_index_type! {
    /// A node of a graph.
    pub struct NodeId = u32;
}
define_index_type! {
    /// A step of a plan.
    pub struct StepId = u32;
}
define_index_type! {
    /// A position in a snapshot's mount table. It is not the kernel's mount id.
    pub struct MountIndex = u32;
}
define_index_type! { pub struct DeviceIndex = u32; }
define_index_type! { pub struct SwapIndex = u32; }
define_index_type! { pub struct SuperblockIndex = u32; }
define_index_type! { pub struct ProcessIndex = u32; }
