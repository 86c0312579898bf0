//! What a workbook's sheets share: their list, the strings and the number formats.

use std::collections::HashMap;
use std::sync::Arc;

use super::style::Style;
use super::xml::{Item, Package, damaged};
use crate::input::Progress;
use crate::{Error, Result, limits};

pub struct SheetEntry {
    pub name: String,
    target: Arc<str>,
    pub is_visible: bool,
}

#[derive(Default)]
pub struct Workbook {
    pub sheets: Vec<SheetEntry>,
    pub styles: Vec<Style>,
    pub counts_from_1904: bool,
    /// The part that lists the sheets.
    main: String,
    strings: String,
    string_ends: Vec<usize>,
}

/// Links to other parts, by id: each one's type and target. A target becomes a part's name only when it is opened,
/// since a long name copied for each link or sheet would exhaust memory.
type Links = HashMap<String, (String, Arc<str>)>;

impl Workbook {
    pub fn read(package: &mut Package) -> Result<Self> {
        let linked = |links: &Links, from: &str, kind: &str| {
            links.values().find(|link| link.0 == kind).map(|link| part_name(from, &link.1))
        };
        let main = linked(&links(package, "")?, "", "officeDocument").ok_or_else(damaged)?;
        let (links, mut workbook) = (links(package, &main)?, Self::default());
        package.part(&main, Progress::default())?.ok_or_else(damaged)?.each_tag(|tag| {
            if tag.is("workbookPr") {
                workbook.counts_from_1904 |= matches!(tag.attribute("date1904").as_deref(), Some("1" | "true"));
            } else if tag.is("sheet")
                && let Some((kind, target)) = tag.attribute("id").and_then(|id| links.get(&*id))
                && kind == "worksheet"
            {
                let name = tag.attribute("name").unwrap_or_default().into_owned();
                let is_visible = tag.attribute("state").is_none_or(|state| state == "visible");
                workbook.sheets.push(SheetEntry { name, target: Arc::clone(target), is_visible });
            }
        })?;
        workbook.read_styles(package, &linked(&links, &main, "styles").unwrap_or_default())?;
        workbook.read_strings(package, &linked(&links, &main, "sharedStrings").unwrap_or_default())?;
        Ok(Self { main, ..workbook })
    }

    pub fn part(&self, sheet: &SheetEntry) -> String {
        part_name(&self.main, &sheet.target)
    }

    fn read_styles(&mut self, package: &mut Package, part: &str) -> Result<()> {
        let Some(xml) = package.part(part, Progress::default())? else { return Ok(()) };
        let (mut custom, mut is_for_cells) = (HashMap::new(), false);
        xml.each_tag(|tag| {
            let id = tag.number("numFmtId").unwrap_or(0);
            if tag.is("numFmt") {
                custom.insert(id, Style::of_code(&tag.attribute("formatCode").unwrap_or_default()));
            } else if tag.is("cellXfs") || tag.is("cellStyleXfs") {
                is_for_cells = tag.is("cellXfs");
            } else if tag.is("xf") && is_for_cells {
                self.styles.push(custom.get(&id).copied().unwrap_or(Style::built_in(id)));
            }
        })
    }

    fn read_strings(&mut self, package: &mut Package, part: &str) -> Result<()> {
        let Some(mut xml) = package.part(part, Progress::default())? else { return Ok(()) };
        while let Some(item) = xml.next()? {
            if matches!(item, Item::Open(tag) if tag.is("si")) {
                xml.value(&mut self.strings)?;
                self.string_ends.push(self.strings.len());
            }
            if self.strings.len() + size_of_val(&self.string_ends[..]) > limits::WHOLE {
                return Err(Error::too_large("the workbook's table of strings", limits::WHOLE));
            }
        }
        Ok(())
    }

    pub fn string(&self, index: usize) -> Option<&str> {
        let end = *self.string_ends.get(index)?;
        self.strings.get(index.checked_sub(1).map_or(0, |before| self.string_ends[before])..end)
    }
}

fn links(package: &mut Package, from: &str) -> Result<Links> {
    let (folder, name) = folder_and_name(from);
    let mut links = Links::new();
    package.part(&format!("{folder}_rels/{name}.rels"), Progress::default())?.ok_or_else(damaged)?.each_tag(|tag| {
        if let (Some(id), Some(kind), Some(target)) =
            (tag.attribute("Id"), tag.attribute("Type"), tag.attribute("Target"))
        {
            links.insert(id.into_owned(), (kind.rsplit('/').next().unwrap_or_default().to_owned(), target.into()));
        }
    })?;
    Ok(links)
}

fn part_name(from: &str, target: &str) -> String {
    target.strip_prefix('/').map_or_else(|| [folder_and_name(from).0, target].concat(), str::to_owned)
}

fn folder_and_name(part: &str) -> (&str, &str) {
    part.split_at(part.rfind('/').map_or(0, |slash| slash + 1))
}
