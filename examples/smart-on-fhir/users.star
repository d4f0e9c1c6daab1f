# Three accounts to try the example with. A real system would use its directory.

USERS = {
    "doctor": {"fhir_user": ["Practitioner/7"]},
    "patient": {"fhir_user": ["Patient/123"], "patients": ["123"]},
    "parent": {"fhir_user": ["RelatedPerson/9"], "patients": ["123", "456"]},
}

def authenticate(attempt):
    if attempt.username not in USERS:
        return reject("unknown_user")
    if not crypto.equal(attempt.password, secret("password")):
        return reject("invalid_password")
    return accept(attributes = USERS[attempt.username])
