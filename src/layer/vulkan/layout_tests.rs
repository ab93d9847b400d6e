//! Uses a C compiler to check the Rust declarations against the Vulkan headers and `flipscope.h`.

use std::fmt::Write as _;
use std::io::Write as _;
use std::mem::offset_of;
use std::process::{Command, Stdio};

use super::extensions::Extensions;
use super::types::*;
use crate::layer::api::{FlipscopeClock, FlipscopeFrame, FlipscopeFrameResult, FrameType, TargetKind};
use crate::layer::logic::PresentStages;

/// C expressions and the values that they must have.
type Assertions = Vec<(String, i64)>;

fn camel_case(name: &str) -> String {
    let mut words = name.split('_');
    let first = words.next().unwrap().to_owned();
    words.fold(first, |name, word| name + &word[..1].to_uppercase() + &word[1..])
}

fn layout_assertions() -> Assertions {
    let mut assertions = Assertions::new();
    for Layout { name, size, tag, fields } in LAYOUTS {
        assertions.push((format!("sizeof({name})"), *size as i64));
        assertions
            .extend(tag.iter().map(|(tag, value)| (format!("VK_STRUCTURE_TYPE_{tag}"), i64::from(*value))));
        for (field, offset, size) in *fields {
            let field = camel_case(field);
            assertions.push((format!("offsetof({name}, {field})"), *offset as i64));
            assertions.push((format!("sizeof((({name} *)0)->{field})"), *size as i64));
        }
    }
    assertions
}

fn constant_assertions() -> Assertions {
    let constants: Vec<(&str, i64)> = vec![
        ("VK_ERROR_PRESENT_TIMING_QUEUE_FULL_EXT", ERROR_QUEUE_FULL.as_raw().into()),
        ("VK_PRESENT_MODE_FIFO_LATEST_READY_KHR", MODE_FIFO_LATEST_READY.as_raw().into()),
        ("VK_TIME_DOMAIN_PRESENT_STAGE_LOCAL_EXT", DOMAIN_STAGE_LOCAL.as_raw().into()),
        ("VK_SWAPCHAIN_CREATE_PRESENT_ID_2_BIT_KHR", SWAPCHAIN_PRESENT_ID_2.into()),
        ("VK_SWAPCHAIN_CREATE_PRESENT_WAIT_2_BIT_KHR", SWAPCHAIN_PRESENT_WAIT_2.into()),
        ("VK_SWAPCHAIN_CREATE_PRESENT_TIMING_BIT_EXT", SWAPCHAIN_PRESENT_TIMING.into()),
        ("VK_PRESENT_TIMING_INFO_PRESENT_AT_RELATIVE_TIME_BIT_EXT", AT_RELATIVE_TIME.into()),
        ("VK_PRESENT_TIMING_INFO_PRESENT_AT_NEAREST_REFRESH_CYCLE_BIT_EXT", AT_NEAREST_REFRESH_CYCLE.into()),
        ("VK_PAST_PRESENTATION_TIMING_ALLOW_PARTIAL_RESULTS_BIT_EXT", ALLOW_PARTIAL_RESULTS.into()),
        ("VK_PAST_PRESENTATION_TIMING_ALLOW_OUT_OF_ORDER_RESULTS_BIT_EXT", ALLOW_OUT_OF_ORDER_RESULTS.into()),
        ("VK_PRESENT_STAGE_QUEUE_OPERATIONS_END_BIT_EXT", PresentStages::QUEUE_OPERATIONS_END.bits().into()),
        ("VK_PRESENT_STAGE_REQUEST_DEQUEUED_BIT_EXT", PresentStages::REQUEST_DEQUEUED.bits().into()),
        ("VK_PRESENT_STAGE_IMAGE_FIRST_PIXEL_OUT_BIT_EXT", PresentStages::FIRST_PIXEL_OUT.bits().into()),
        (
            "VK_PRESENT_STAGE_IMAGE_FIRST_PIXEL_VISIBLE_BIT_EXT",
            PresentStages::FIRST_PIXEL_VISIBLE.bits().into(),
        ),
        ("VK_ANTI_LAG_STAGE_INPUT_AMD", ANTI_LAG_STAGE_INPUT.into()),
        ("VK_LAYER_LINK_INFO", LAYER_LINK_INFO.into()),
        ("VK_LOADER_DATA_CALLBACK", LOADER_DATA_CALLBACK.into()),
        ("offsetof(VkLayerInstanceCreateInfo, u)", offset_of!(LayerCreateInfo, u) as i64),
        ("offsetof(VkLayerDeviceCreateInfo, u)", offset_of!(LayerCreateInfo, u) as i64),
        ("offsetof(VkPresentRegionsKHR, pRegions)", offset_of!(PerSwapchain<()>, elements) as i64),
        ("offsetof(VkPhysicalDevicePresentIdFeaturesKHR, presentId)", offset_of!(Features, flags) as i64),
        ("FLIPSCOPE_TARGET_NONE", TargetKind::NONE.0.into()),
        ("FLIPSCOPE_TARGET_MSC", TargetKind::MSC.0.into()),
        ("FLIPSCOPE_TARGET_AFTER_PREVIOUS", TargetKind::AFTER_PREVIOUS.0.into()),
        ("FLIPSCOPE_FRAME_APPLICATION", FrameType::APPLICATION.0.into()),
        ("FLIPSCOPE_FRAME_GENERATED", FrameType::GENERATED.0.into()),
    ];
    // The headers define each extension's name as a macro with the value 1.
    let extensions = Extensions::all().members().map(|known| (known.name.to_str().unwrap(), 1));
    constants.into_iter().chain(extensions).map(|(name, value)| (name.to_owned(), value)).collect()
}

macro_rules! flipscope_h_assertions {
    ($($type:ident { $($field:ident),* })*) => {
        [$(
            (format!("sizeof({})", stringify!($type)), size_of::<$type>() as i64),
            $((
                format!("offsetof({}, {})", stringify!($type), camel_case(stringify!($field))),
                offset_of!($type, $field) as i64,
            ),)*
        )*]
    };
}

/// The include folder of the test rig's tree. The host's own Vulkan headers are usually too old.
fn rig_include_folder() -> String {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/rig/tree");
    let output = Command::new(script).stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "tests/rig/tree failed");
    format!("{}/usr/include", String::from_utf8(output.stdout).unwrap().trim_end())
}

/// The app allocates these, so a released one can never grow.
#[test]
fn the_structures_of_flipscope_h_keep_their_released_sizes() {
    let sizes = [size_of::<FlipscopeFrame>(), size_of::<FlipscopeClock>(), size_of::<FlipscopeFrameResult>()];
    assert_eq!((sizes, offset_of!(FlipscopeFrame, target_kind)), ([40, 32, 56], 32));
}

#[test]
fn declarations_match_the_c_headers_of_current_mesa() {
    let headers = rig_include_folder();
    let flipscope_h = flipscope_h_assertions! {
        FlipscopeFrame { id, input_time, animation_time, target, target_kind }
        FlipscopeClock { msc, time, period_picos, epoch, variable }
        FlipscopeFrameResult { id, msc, time, earliest_time, margin, ready_time, shown, flags }
    };
    let mut source = String::from("#include <vulkan/vk_layer.h>\n#include <flipscope.h>\n");
    for (expression, value) in layout_assertions().into_iter().chain(constant_assertions()).chain(flipscope_h)
    {
        writeln!(source, "_Static_assert({expression} == {value}, \"{expression} is not {value}\");")
            .unwrap();
    }
    // Include only the Vulkan headers, because the rest of the tree belongs to another C library.
    let includes = tempfile::tempdir().unwrap();
    for folder in ["vulkan", "vk_video"] {
        std::os::unix::fs::symlink(format!("{headers}/{folder}"), includes.path().join(folder)).unwrap();
    }
    let mut compiler = Command::new("cc")
        .args(["-fsyntax-only", "-xc", "-", concat!("-I", env!("CARGO_MANIFEST_DIR"), "/include"), "-I"])
        .arg(includes.path())
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    compiler.stdin.take().unwrap().write_all(source.as_bytes()).unwrap();
    assert!(compiler.wait().unwrap().success());
}
