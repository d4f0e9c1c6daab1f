def authenticate(attempt):
    if attempt.password != "Tr0ubadour-gate!":
        return reject("invalid_password")
    return accept(roles = ["staff"], phone = "+44 7400 123456" if attempt.name == "zoe" else "")
