_target_: moody.Moody
