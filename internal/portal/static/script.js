// The pages work without this file. It adds two comforts.
"use strict";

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
    toggle.textContent = shown ? "Hide" : "Show";
    toggle.setAttribute("aria-label", toggle.textContent + " password");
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
