pub struct Layout {
    pub name: &'static str,
    pub size: usize,
    pub tag: &'static [(&'static str, i32)],
    pub fields: &'static [(&'static str, usize, usize)],
}
