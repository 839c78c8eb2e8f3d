"""The report's CSS, for screens, phones and paper."""

STYLESHEET = """
:root { --ink: #1c2733; --muted: #55626f; --rule: #d9dee4; --accent: #0b4f7c; color-scheme: light; }
* { box-sizing: border-box; print-color-adjust: exact; -webkit-print-color-adjust: exact; }
body { margin: 0; background: #eef1f4; color: var(--ink); overflow-wrap: anywhere;
  font: 15px/1.55 system-ui, -apple-system, "Segoe UI", Roboto, "Helvetica Neue", Arial, sans-serif; }
main { max-width: 1010px; margin: 24px auto; padding: 40px 48px 48px; background: white;
  border-top: 5px solid var(--accent); box-shadow: 0 1px 4px #0002; }
h1 { margin: 2px 0 4px; font-size: 1.9rem; line-height: 1.2; }
h2 { margin: 40px 0 12px; padding-bottom: 6px; font-size: 1.25rem; color: var(--accent);
  border-bottom: 1px solid var(--rule); }
p { margin: 8px 0; }
.eyebrow { margin: 0; font-size: .78rem; font-weight: 600; letter-spacing: .08em; text-transform: uppercase;
  color: var(--accent); }
.muted, figcaption, dt { color: var(--muted); }

.ok { --strong: #08664b; --tint: #e6f4ee; }
.warning { --strong: #855500; --tint: #fdf3dc; }
.unreliable { --strong: #a32c0c; --tint: #fce9e3; }
.verdict { margin: 24px 0 8px; padding: 16px 20px; background: var(--tint); border-left: 6px solid var(--strong); }
.verdict h2 { margin: 0; padding: 0; border: 0; color: var(--strong); }
.verdict p { margin: 4px 0 0; }
.badge { display: inline-block; padding: 1px 9px; border-radius: 10px; font-size: .78rem; font-weight: 600;
  white-space: nowrap; color: var(--strong); background: var(--tint); }
.check { display: grid; grid-template-columns: 92px 1fr; gap: 2px 10px; padding: 10px 0; align-items: baseline;
  justify-items: start; border-bottom: 1px solid var(--rule); }
.check p { margin: 0; }
.check .muted { font-size: .88rem; }

dl { display: grid; grid-template-columns: repeat(auto-fill, minmax(150px, 1fr)); gap: 10px; margin: 16px 0; }
dl div { display: flex; flex-direction: column; justify-content: space-between; padding: 9px 12px;
  background: #f4f6f8; }
dt { font-size: .8rem; line-height: 1.3; }
dd { margin: 2px 0 0; font-size: 1.15rem; font-weight: 600; }

.figures { display: flex; flex-wrap: wrap; gap: 20px; justify-content: center; margin: 16px 0; }
figure { max-width: 100%; margin: 0; }
img { display: block; width: 100%; height: auto; }
figcaption { padding: 2px 10px 0; font-size: .85rem; line-height: 1.4; }

.scroll { overflow-x: auto; }
table { width: 100%; margin: 8px 0; border-collapse: collapse; font-size: .87rem; font-variant-numeric: tabular-nums; }
th, td { padding: 5px 8px; text-align: left; vertical-align: top; border-bottom: 1px solid var(--rule); }
th { border-bottom: 2px solid var(--ink); white-space: nowrap; }
.pairs td:first-child { width: 42%; }
.readings td { min-width: 7em; }
.readings :is(td, th):nth-last-child(-n+6) { min-width: 0; text-align: right; white-space: nowrap; }
summary { padding: 6px 0; font-weight: 600; color: var(--accent); cursor: pointer; }

@media screen and (max-width: 640px) {
  main { margin: 0; padding: 22px 14px; }
  h1 { font-size: 1.45rem; }
  .check { grid-template-columns: 1fr; }
}
@page { margin: 16mm; }
@media print {
  body { background: none; font-size: 10pt; }
  main { max-width: none; margin: 0; padding: 12px 0 0; box-shadow: none; }
  h2 { margin-top: 22px; }
  h2, h2 + p, summary { break-after: avoid; }
  figure, tr, dl, .check, .verdict { break-inside: avoid; }
  figure { zoom: .72; }
  figcaption { font-size: 11.5pt; }
  table { font-size: 8pt; }
  th, td { padding: 2px 5px; }
  .scroll { overflow: visible; }
  details::details-content { content-visibility: visible; }
}
"""
