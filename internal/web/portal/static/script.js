// The pages work without this file, passkeys aside.
"use strict";

// The server puts the script's sentences, in the page's language, after the # in
// the script's address. That way they arrive under an operator's layout too.
const words = new URLSearchParams(new URL(document.currentScript.src).hash.slice(1));

// The page's refresh leads onward too, but drops the # part of the address.
const onward = document.getElementById("onward");
if (onward) {
  location.replace(onward.href + (onward.hash ? "" : location.hash));
}

// A double click would spend a code on the first request and show the refusal
// of the second.
for (const form of document.forms) {
  let sentAt = -Infinity;
  form.addEventListener("submit", (event) => {
    if (event.timeStamp - sentAt < 3000) {
      event.preventDefault();
    } else {
      sentAt = event.timeStamp;
    }
  });
}

for (const input of document.querySelectorAll("input[type=password]")) {
  const toggle = document.createElement("button");
  const show = (shown) => {
    input.type = shown ? "text" : "password";
    toggle.textContent = words.get(shown ? "hide" : "show");
    toggle.setAttribute("aria-label", words.get(shown ? "hidePassword" : "showPassword"));
  };
  toggle.type = "button";
  toggle.className = "link reveal";
  toggle.addEventListener("click", () => show(input.type === "password"));
  // As text, a browser would keep the password among its form suggestions.
  input.form.addEventListener("submit", () => show(false));
  input.spellcheck = false;
  input.classList.add("revealable");
  show(false);
  input.after(toggle);
}

for (const time of document.querySelectorAll("time")) {
  time.textContent = new Date(time.dateTime).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
}

const toBytes = (text) => Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));
const toText = (bytes) =>
  btoa(String.fromCharCode(...new Uint8Array(bytes))).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

// askForPasskey makes a passkey if the options describe a user, and otherwise proves one.
async function askForPasskey(publicKey) {
  publicKey.challenge = toBytes(publicKey.challenge);
  for (const known of [publicKey.user, publicKey.excludeCredentials, publicKey.allowCredentials].flat()) {
    if (known) {
      known.id = toBytes(known.id);
    }
  }
  const credential = await navigator.credentials[publicKey.user ? "create" : "get"]({ publicKey });
  const response = { transports: credential.response.getTransports?.() };
  for (const name of ["clientDataJSON", "attestationObject", "authenticatorData", "signature", "userHandle"]) {
    if (credential.response[name]) {
      response[name] = toText(credential.response[name]);
    }
  }
  return { id: credential.id, rawId: toText(credential.rawId), type: credential.type, response };
}

const passkeyForm = document.querySelector("form[data-passkey]");
passkeyForm?.addEventListener("submit", async (event) => {
  event.preventDefault();
  try {
    passkeyForm.credential.value = JSON.stringify(await askForPasskey(JSON.parse(passkeyForm.dataset.passkey)));
    passkeyForm.submit();
  } catch (error) {
    const problem = document.getElementById("passkey-problem");
    const blocked = ["create", "get"].some((use) => document.featurePolicy?.allowsFeature(`publickey-credentials-${use}`) === false);
    problem.textContent = words.get(error.name === "InvalidStateError" ? "passkeyExists" : blocked ? "passkeyBlocked" : "passkeyFailed");
    problem.hidden = false;
  }
});
