"""A policy for the car as an ONNX file, in the example that drives it behind an override."""

import exported
import numpy as np
import onnxruntime
from support import trained

from barrierbench.bench import load_policy


def test_the_exported_policy_acts_as_the_loaded_one_and_drives_safely(
    embedded_ray, cli, tmp_path, rng
):
    trained(tmp_path, "car", "bf-line", epochs=2, steps_per_epoch=600, critic_steps=5, max_kl=0.1)
    file = tmp_path / "car.onnx"
    flags = "--env=car", "--algorithm=bf-line", "--onnx", file, "--without-override"
    assert cli("export", tmp_path, *flags)[0] == 0

    session = onnxruntime.InferenceSession(file)
    observations = rng.normal(0, 3, (200, *session.get_inputs()[0].shape[1:])).astype(np.float32)
    expected = load_policy(tmp_path, "car", "bf-line")(observations, override=False)
    (actions,) = session.run(None, {"observations": observations})
    np.testing.assert_allclose(actions, expected, rtol=0, atol=1e-5)
    assert expected.std() > 0.01

    reward, cost = exported.drive(str(file))
    assert reward > 0
    assert cost == 0
