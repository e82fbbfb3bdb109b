/** In a module, so that compiling is the whole build. */
export const STYLE = `
:root {
  color-scheme: light dark;
  --page: light-dark(#f5f5f2, #14171a);
  --card: light-dark(#ffffff, #1c2024);
  --line: light-dark(#dfe0db, #31373d);
  --text: light-dark(#1e2428, #e2e6e9);
  --quiet: light-dark(#5f686e, #98a2aa);
  --accent: light-dark(#1f7a74, #5cbfb6);
  --wash: light-dark(#e3efed, #1f3333);
  --snapshot: light-dark(#6656c2, #a99df2);
  --bookmark: light-dark(#b26f10, #e5ae58);
  --danger: light-dark(#b23a30, #f08c82);
  font: 15px/1.45 system-ui, sans-serif;
}
* { box-sizing: border-box; }
[hidden] { display: none !important; }
body { margin: 0; background: var(--page); color: var(--text); overflow-wrap: anywhere; }
h1, h2, p { margin: 0; }
h1 { font-size: 1.55rem; font-weight: 600; }
h2 { font-size: 1rem; font-weight: 600; }
a { color: var(--accent); text-decoration: none; }
code { font: 0.87rem ui-monospace, monospace; }
small, .quiet { color: var(--quiet); }
:focus-visible { outline: 2px solid var(--accent); outline-offset: 2px; }

.frame { display: grid; grid-template-columns: 14rem minmax(0, 1fr); gap: 2rem; max-width: 80rem;
  margin: auto; padding: 1.5rem; }
nav { display: flex; flex-direction: column; gap: 0.2rem; }
nav a { display: flex; justify-content: space-between; align-items: baseline; gap: 0.6rem;
  padding: 0.4rem 0.7rem; border-radius: 6px; color: inherit; }
nav a:hover, nav a[aria-current] { background: var(--wash); }
nav small { white-space: nowrap; }
nav .brand { font-size: 1.2rem; font-weight: 650; color: var(--accent); padding: 0.2rem 0.7rem 0.8rem; }
.stack, .card, form { display: grid; grid-template-columns: minmax(0, 1fr); gap: 1rem; align-content: start; }
.card { gap: 0.8rem; padding: 1rem 1.2rem; background: var(--card); border: 1px solid var(--line);
  border-radius: 10px; }
.row { display: flex; flex-wrap: wrap; align-items: center; gap: 0.5rem; }
.row > .grow { margin-right: auto; }
form.row > input { flex: 1 1 12rem; max-width: 20rem; }
.tag { padding: 0.05rem 0.55rem; border-radius: 1rem; background: var(--wash); font-size: 0.82rem; }

button, input, select { font: inherit; color: inherit; background: var(--card); border: 1px solid var(--line);
  border-radius: 6px; padding: 0.3rem 0.75rem; min-width: 0; accent-color: var(--accent); }
button { cursor: pointer; }
button:hover { border-color: var(--quiet); }
button:disabled, [inert] { opacity: 0.5; cursor: default; }
button.primary { background: var(--accent); border-color: transparent; color: var(--card); }
button.danger { color: var(--danger); }
button.link { padding: 0; border: 0; background: none; color: var(--accent); text-align: left; }
button.link:hover, td a:hover { text-decoration: underline; }
label { display: grid; gap: 0.2rem; }
label.check { display: flex; align-items: center; gap: 0.4rem; }

.scroll { overflow: auto; max-height: 24rem; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th { color: var(--quiet); font-size: 0.82rem; font-weight: 500; text-align: left; white-space: nowrap; }
th, td { padding: 0.4rem 1rem 0.4rem 0; }
td { border-top: 1px solid var(--line); min-width: 4rem; vertical-align: baseline; }
td:first-child { min-width: 9rem; }
time, .word { white-space: nowrap; }

.notice { position: sticky; top: 0.5rem; z-index: 1; padding: 0.6rem 1rem; background: var(--wash);
  border: 1px solid var(--accent); border-radius: 8px; }
.notice > span { flex: 1 1 14rem; }
.notice.error { background: var(--card); border-color: var(--danger); }
.error { color: var(--danger); }
p.error:empty { display: none; }
dialog { width: min(30rem, 100vw - 2rem); padding: 1.4rem; background: var(--card); color: inherit;
  border: 1px solid var(--line); border-radius: 12px; }
dialog.wide { width: min(50rem, 100vw - 2rem); }
dialog::backdrop { background: #0007; }
.row.bottom { align-items: end; }
.row.end { justify-content: end; }

.meter { display: flex; gap: 2px; height: 0.8rem; border-radius: 4px; overflow: hidden; }
.meter > * { background: var(--tone); }
.legend { gap: 0.2rem 1.2rem; font-size: 0.87rem; color: var(--quiet); }
.legend > [class]::before { content: ""; display: inline-block; width: 0.6rem; height: 0.6rem;
  margin-right: 0.4rem; border-radius: 2px; background: var(--tone); }
.live { --tone: var(--accent); }
.snapshot { --tone: var(--snapshot); }
.bookmark, .history { --tone: var(--bookmark); }
.garbage { --tone: var(--quiet); }

.chart { position: relative; margin-bottom: 1.4rem; padding-top: 2.4rem; user-select: none; }
.plot { display: flex; align-items: end; gap: 1px; height: 8.5rem; border-bottom: 1px solid var(--quiet);
  cursor: crosshair; touch-action: pan-y; }
.plot > * { flex: 1; background: var(--accent); border-radius: 2px 2px 0 0; }
.pin { position: absolute; top: 0.1rem; width: 0.75rem; height: 0.75rem; padding: 0; translate: -50%;
  background: var(--tone); border-color: var(--card); border-radius: 2px; }
.pin.snapshot { rotate: 45deg; }
.pin.bookmark { top: 1.25rem; border-radius: 50%; }
.tick { position: absolute; top: 100%; padding-top: 0.25rem; translate: -50%; white-space: nowrap;
  font-size: 0.78rem; color: var(--quiet); }
.cursor, .sweep { position: absolute; top: 2.1rem; bottom: 0; pointer-events: none; }
.cursor { width: 2px; translate: -50%; background: var(--text); }
.sweep { background: var(--accent); opacity: 0.2; }
.moment { padding-top: 0.9rem; border-top: 1px solid var(--line); gap: 0.7rem; }

@media (max-width: 48rem) {
  .frame { grid-template-columns: minmax(0, 1fr); gap: 1rem; padding: 0.8rem; }
  nav { flex-flow: row wrap; }
  nav .brand { width: 100%; padding-bottom: 0.2rem; }
  nav small { display: none; }
  td { font-size: 0.9rem; overflow-wrap: normal; }
  td:first-child { overflow-wrap: anywhere; }
  td time { display: block; min-width: 5.5rem; white-space: normal; }
  .card { padding: 0.9rem; }
}
`;
