# Binds a SMART app's token to one patient (SMART App Launch 2.2).

declare_claims("fhirUser")

def validate_user(properties):
    scopes = properties.scopes
    if "fhirUser" in scopes:
        resources = properties.user.attributes.get("fhir_user", [])
        if not resources:
            return deny("the user has no FHIR resource")
        properties.claims["fhirUser"] = properties.audience[0] + "/" + resources[0]
        properties.send("fhirUser", "id_token", "userinfo", "introspection")

    if "launch" in scopes and "launch" not in properties.custom:
        # The EHR answers once for a launch, so its answer is kept for refreshes.
        launch = resolve_launch(properties)
        if not launch:
            return deny("the launch is unknown, or belongs to another user or app")
        properties.custom["launch"] = launch

    context = properties.custom.get("launch")
    if not context and ("launch/patient" in scopes or wants_patient_data(scopes)):
        context = choose_patient(properties)
        if not context:
            return deny("no patient could be chosen for this user")

    # The app learns the context from the response, and the FHIR server from the token.
    for name, value in (context or {}).items():
        properties.response[name] = value
        properties.claims[name] = value
        properties.send(name, "access_token", "introspection")

def validate_client(properties):
    if wants_patient_data(properties.scopes):
        return deny("a patient scope needs a user")

def wants_patient_data(scopes):
    return any([scope.startswith("patient/") for scope in scopes])

def resolve_launch(properties):
    reply = http.post(
        secret("ehr_url"),
        headers = {"Authorization": "Bearer " + secret("ehr_token")},
        json = {"launch": properties.parameters.get("launch", "")},
    )
    if reply.status == 404:
        return None
    if reply.status != 200:
        fail("the EHR answered with status %d" % reply.status)
    launch = reply.json()

    # The value has been through a browser, so anyone may have copied it.
    if launch["username"] != properties.user.username or launch["client_id"] != properties.client.id:
        return None
    return {"patient": launch["patient"], "encounter": launch.get("encounter")}

def choose_patient(properties):
    allowed = properties.user.attributes.get("patients", [])

    # A refresh keeps its patient, or ends. The form's field is the visitor's own word.
    chosen = properties.response.get("patient") or properties.form.get("patient")
    if not chosen and len(allowed) == 1:
        chosen = allowed[0]
    return {"patient": chosen} if chosen in allowed else None
