//! The choice among cards, and the advice for NVIDIA's driver without modesetting.

use std::fs;

use crate::backend::kms::select::{choose_card, missing_nvidia_module, why_not_atomic};

fn usable(driver: &'static str) -> Result<(String, &'static str), String> {
    Ok((driver.to_owned(), driver))
}

#[test]
fn the_firmwares_framebuffer_is_the_last_choice() {
    assert_eq!(
        choose_card([usable("simpledrm"), usable("amdgpu")].into_iter(), None).unwrap(),
        ("amdgpu", None)
    );
}

#[test]
fn nvidia_without_modesetting_is_named_whether_or_not_simpledrm_is_left() {
    let nvidia = || Err(why_not_atomic("nvidia-drm"));
    let (card, fallback) = choose_card([usable("simpledrm"), nvidia()].into_iter(), None).unwrap();
    let fallback = fallback.unwrap();
    assert_eq!((card, &*fallback.name), ("simpledrm", "firmware_framebuffer"));
    assert!(fallback.detail.contains("nvidia-drm.modeset=1"), "{fallback:?}");
    let error = choose_card([nvidia()].into_iter(), None).unwrap_err().to_string();
    assert!(error.contains("nvidia-drm.modeset=1") && !error.contains("newer kernel"), "{error}");
}

#[test]
fn nvidia_without_its_drm_module_is_named() {
    let modules = tempfile::tempdir().unwrap();
    assert_eq!(missing_nvidia_module(modules.path()), None);
    fs::create_dir(modules.path().join("nvidia")).unwrap();
    let (_, fallback) =
        choose_card([usable("simpledrm")].into_iter(), missing_nvidia_module(modules.path())).unwrap();
    assert!(fallback.unwrap().detail.contains("modprobe nvidia-drm modeset=1"));
    fs::create_dir(modules.path().join("nvidia_drm")).unwrap();
    assert_eq!(missing_nvidia_module(modules.path()), None);
}
