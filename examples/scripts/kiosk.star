# Logs a kiosk in by its client certificate. Everyone else types a password.
#
#     hooks script kiosk.star {
#         name kiosks
#         secret kiosk_ca <the authority's SHA-256 fingerprint>
#     }
#
# The site that serves the login pages has Caddy verify the certificate:
#
#     tls {
#         client_auth {
#             mode verify_if_given
#             trust_pool file kiosk-ca.pem
#         }
#     }

# From: openssl x509 -in kiosk-ca.pem -noout -fingerprint -sha256
# Another site may trust another authority, which must not be able to name a kiosk.
AUTHORITY = secret("kiosk_ca").replace(":", "").lower()

# By the certificate's common name.
KIOSKS = {
    "lobby-kiosk": "Kiosk in the lobby",
}

def get_credentials(request):
    certificate = request.verified_certificate
    if certificate == None or certificate.root_fingerprint != AUTHORITY:
        return None
    if certificate.common_name not in KIOSKS:
        return reject("unknown_user", detail = "no kiosk is named " + certificate.common_name)
    return credentials(certificate.common_name)

def authenticate(attempt):
    if attempt.name not in KIOSKS:
        return None

    # Anyone can type a kiosk's name. Only a hook can supply one with no password.
    # Any reason but unknown_user would count as a wrong guess, and lock the kiosk out.
    if not attempt.supplied or attempt.password != "":
        return reject("unknown_user", detail = "a kiosk logs in only by certificate")
    return accept(full_name = KIOSKS[attempt.name], roles = ["kiosk"])
